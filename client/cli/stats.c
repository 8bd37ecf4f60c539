/* vkwarm stats. */
#include <inttypes.h>
#include <stdio.h>

#include "client/cli/causes.h"

const struct cli_cause cli_causes[CLI_CAUSE_COUNT] = {
    {VKW__COUNTER__NEVER_SEEN, "never_seen", "never seen",
     "now recorded; `vkwarm explain` says what is new"},
    {VKW__COUNTER__NOT_PRIMED, "not_primed", "not primed yet",
     "`vkwarm prime` compiles them, or says what will"},
    {VKW__COUNTER__OTHER_DRIVER, "other_driver", "other driver",
     "ready only for another GPU or driver; `vkwarm prime` mends that"},
    {VKW__COUNTER__OTHER_PROFILE, "other_profile", "other profile",
     "primed for other device features; now recorded for these"},
    {VKW__COUNTER__UNSUPPORTED_STRUCT, "unsupported_struct", "unsupported struct",
     "or shader object; VKWARM_DEBUG=1 names it"},
    {VKW__COUNTER__REJECTED, "rejected", "rejected by the driver",
     "it is compiled again once; `vkwarm apps` says if that fails"},
};

static double hit_rate(uint64_t hits, uint64_t misses)
{
    return hits ? (double)hits / ((double)hits + (double)misses) : 0;
}

static void print_json(const char *app, const uint64_t *counts, uint64_t misses)
{
    json_object *out = json_object_new_object();
    if (app)
        vkw_json_text(out, "app", app);
    vkw_json_number(out, "hits", counts[VKW__COUNTER__HITS]);
    vkw_json_number(out, "misses", misses);
    json_object_object_add(out, "hit_rate",
                           json_object_new_double(hit_rate(counts[VKW__COUNTER__HITS], misses)));
    vkw_json_number(out, "saved_us", counts[VKW__COUNTER__SAVED_US]);
    for (size_t i = 0; i < CLI_CAUSE_COUNT; i++)
        vkw_json_number(out, cli_causes[i].key, counts[cli_causes[i].counter]);
    vkw_json_number(out, "damaged", counts[VKW__COUNTER__DAMAGED]);
    vkw_json_number(out, "not_recorded", counts[VKW__COUNTER__NOT_RECORDED]);
    vkw_json_print(out);
}

static void print_row(int indent, const char *label, uint64_t count, const char *advice)
{
    printf("%*s%-*s %9" PRIu64 "%s%s\n", indent, "", 24 - indent, label, count, count ? "  " : "",
           count ? advice : "");
}

/* Advice that stands in for a cause's own, where priming would not help the app, or any app. */
static struct vkw_text find_obstacle(struct cli *cli)
{
    struct vkw_text obstacle = {{0}};
    Vkw__Reply *reply;
    struct vkw_error err;
    if (cli_call(cli, CLI_REQUEST(APPS, apps, CLI_EMPTY), VKW__REPLY__BODY_APPS, &reply, &err))
        return obstacle;
    for (size_t i = 0; i < reply->apps->n_apps; i++) {
        const Vkw__App *app = reply->apps->apps[i];
        if (!app->n_targets || (app->targets[0]->local && app->targets[0]->caches))
            return (struct vkw_text){{0}};
        vkw_text_copy(obstacle.text, sizeof obstacle.text,
                      app->targets[0]->caches
                          ? "the daemon cannot load that driver; `vkwarm doctor` gives the command"
                          : "this driver keeps no pipeline cache, so nothing can warm them");
    }
    return obstacle;
}

static void print_causes(struct cli *cli, const uint64_t *counts)
{
    struct vkw_text obstacle = find_obstacle(cli);
    for (const struct cli_cause *cause = cli_causes; cause < cli_causes + CLI_CAUSE_COUNT;
         cause++) {
        bool is_new = cause->counter == VKW__COUNTER__NEVER_SEEN;
        uint64_t lost =
            is_new ? VKW_MIN(counts[VKW__COUNTER__NOT_RECORDED], counts[cause->counter]) : 0;
        bool primes = cause->counter <= VKW__COUNTER__OTHER_DRIVER;
        print_row(2, cause->label, counts[cause->counter] - lost,
                  primes && obstacle.text[0] ? obstacle.text : cause->advice);
        if (lost)
            print_row(2, "not recorded", lost,
                      "an identifier came without its SPIR-V, or there was no room");
    }
}

static enum vkw_code show_stats(struct cli *cli, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(STATS, stats, CLI_EMPTY), VKW__REPLY__BODY_COUNTERS, &reply,
                     err));
    uint64_t counts[VKW_COUNTER_COUNT] = {0};
    for (size_t i = 0; i < VKW_MIN(reply->counters->n_values, VKW_COUNT(counts)); i++)
        counts[i] = reply->counters->values[i];
    uint64_t misses = 0;
    for (size_t i = 0; i < CLI_CAUSE_COUNT; i++)
        misses += counts[cli_causes[i].counter];
    if (cli_option(cli, "zero")) {
        Vkw__Manage zero = VKW__MANAGE__INIT;
        zero.action = VKW__MANAGE__ACTION__ZERO_STATS;
        VKW_TRY(
            cli_call(cli, CLI_REQUEST(MANAGE, manage, &zero), VKW__REPLY__BODY_DONE, &reply, err));
    }
    if (cli->json) {
        print_json(cli->app, counts, misses);
        return VKW_OK;
    }
    printf("%-24s %9" PRIu64 "  %s of compile time saved against a cold run\n", "Hits",
           counts[VKW__COUNTER__HITS], vkw_text_duration(counts[VKW__COUNTER__SAVED_US]).text);
    printf("%-24s %9" PRIu64 "\n", "Misses", misses);
    print_causes(cli, counts);
    if (counts[VKW__COUNTER__DAMAGED])
        print_row(0, "Damaged blobs and packs", counts[VKW__COUNTER__DAMAGED],
                  "`vkwarm check` looks for more");
    if (counts[VKW__COUNTER__HITS] || misses)
        printf("%-24s %8.1f%%\n", "Hit rate", 100 * hit_rate(counts[VKW__COUNTER__HITS], misses));
    if (cli_option(cli, "zero"))
        puts("The counts now start again from zero.");
    return VKW_OK;
}

const struct cli_command cli_stats_command = {
    {.name = "stats",
     .usage = "[--app NAME] [--zero]",
     .summary = "Count hits, and misses by cause",
     .details = "The counts cover every run with the layer or with libvkwarm, of one app or of\n"
                "the whole machine.",
     .examples = "vkwarm stats\nvkwarm stats --app vkcube --json\nvkwarm stats --zero",
     .takes = CLI_ASKS | CLI_APP,
     .options = {{"zero", NULL, "Show the counts, then start them again from zero", 'z'}}},
    .run = show_stats,
};
