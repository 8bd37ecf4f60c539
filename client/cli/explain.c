/* vkwarm explain. */
#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "client/cli/causes.h"

#define SHOWN_BY_DEFAULT 20
#define SHORT_NAME 16

static const struct cli_cause *cause_of(const Vkw__Miss *miss)
{
    static const struct cli_cause unknown = {.key = "unknown", .label = "unknown cause"};
    for (size_t i = 0; i < CLI_CAUSE_COUNT; i++)
        if (cli_causes[i].counter == miss->cause)
            return &cli_causes[i];
    return &unknown;
}

static void add_json(json_object *list, const Vkw__Miss *miss)
{
    json_object *item = vkw_json_item(list);
    vkw_json_hex(item, "recipe", VKW_FIELD(miss->recipe));
    vkw_json_text(item, "cause", cause_of(miss)->key);
    vkw_json_number(item, "count", miss->count);
    vkw_json_number(item, "cost_us", miss->cost_us);
    vkw_json_text(item, "reason", miss->reason);
    vkw_json_hex(item, "nearest", VKW_FIELD(miss->nearest));
    vkw_json_number(item, "difference_count", miss->difference_count);
    json_object *differences = vkw_json_array(item, "differences");
    for (size_t i = 0; i < miss->n_differences; i++) {
        json_object *difference = vkw_json_item(differences);
        vkw_json_text(difference, "field", miss->differences[i]->field);
        vkw_json_text(difference, "value", miss->differences[i]->value);
        vkw_json_text(difference, "nearest", miss->differences[i]->nearest);
    }
}

static void print_finding(const Vkw__Miss *miss)
{
    struct vkw_hex nearest = vkw_hex(VKW_FIELD(miss->nearest));
    if (*miss->reason)
        printf("    %s\n", CLI_TEXT(miss->reason));
    else if (miss->cause == VKW__COUNTER__OTHER_PROFILE && miss->nearest.len)
        puts("    It was ready for a device that was made otherwise:");
    else if (miss->nearest.len)
        printf("    %she nearest that was ready is %.*s:\n",
               miss->shares_shader ? "T" : "Its shaders are new. T", SHORT_NAME, nearest.text);
    else if (miss->cause == VKW__COUNTER__NEVER_SEEN)
        puts("    No pipeline of its kind was ready.");
    else if (cause_of(miss)->advice)
        printf("    Its recipe was known: %s\n", cause_of(miss)->advice);
}

static void print_miss(const Vkw__Miss *miss)
{
    printf("\n%-*.*s %9s  %s", SHORT_NAME, SHORT_NAME,
           miss->recipe.len ? vkw_hex(VKW_FIELD(miss->recipe)).text : "(no recipe)",
           vkw_text_duration(miss->cost_us).text, cause_of(miss)->label);
    if (miss->count > 1)
        printf(", %" PRIu64 " times", miss->count);
    putchar('\n');
    print_finding(miss);
    for (size_t i = 0; i < miss->n_differences; i++) {
        const Vkw__Difference *difference = miss->differences[i];
        printf("      %s is %s, not %s\n", CLI_TEXT(difference->field),
               *difference->value ? CLI_TEXT(difference->value) : "absent",
               *difference->nearest ? CLI_TEXT(difference->nearest) : "absent");
    }
    if (miss->difference_count > miss->n_differences)
        printf("      and %s\n",
               vkw_text_count(miss->difference_count - miss->n_differences, "more field").text);
}

static void show_sums(const struct cli *cli, const Vkw__Run *run, json_object *out)
{
    time_t began = (time_t)(run->began_us / 1000000);
    if (out) {
        vkw_json_text(out, "app", cli->app);
        vkw_json_number(out, "began", (uint64_t)began);
        vkw_json_number(out, "misses", run->count);
        vkw_json_number(out, "cost_us", run->cost_us);
        vkw_json_number(out, "left_out", run->left_out);
        vkw_json_array(out, "pipelines");
        return;
    }
    char when[32] = "";
    struct tm parts;
    if (localtime_r(&began, &parts))
        strftime(when, sizeof when, "%F %R", &parts);
    printf("%s, in the run of %s: ", cli->app, when);
    if (run->count)
        printf("%" PRIu64 " miss%s cost %s\n", run->count, run->count == 1 ? "" : "es",
               vkw_text_duration(run->cost_us).text);
    else
        puts("nothing missed");
    if (run->left_out)
        printf("Of those, %" PRIu64 " were past what is kept of a run.\n", run->left_out);
}

static enum vkw_code show_pages(struct cli *cli, uint32_t most, json_object *out,
                                struct vkw_error *err)
{
    Vkw__Explain request = VKW__EXPLAIN__INIT;
    for (uint64_t began_us = 0;;) {
        Vkw__Reply *reply;
        request.count = most - request.first;
        VKW_TRY(cli_call(cli, CLI_REQUEST(EXPLAIN, explain, &request), VKW__REPLY__BODY_RUN, &reply,
                         err));
        const Vkw__Run *run = reply->run;
        if (!request.first)
            show_sums(cli, run, out);
        else if (run->began_us != began_us)
            return vkw_fail(err, VKW_CONFLICT, "another run has begun meanwhile");
        began_us = run->began_us;
        for (size_t i = 0; i < run->n_misses; i++) {
            if (out)
                add_json(json_object_object_get(out, "pipelines"), run->misses[i]);
            else
                print_miss(run->misses[i]);
        }
        request.first += (uint32_t)run->n_misses;
        if (!run->n_misses || request.first >= run->distinct)
            return VKW_OK;
        if (request.first >= most) {
            printf("\nAnd %" PRIu64 " cheaper; --all lists them.\n", run->distinct - request.first);
            return VKW_OK;
        }
    }
}

static enum vkw_code explain(struct cli *cli, struct vkw_error *err)
{
    json_object *out = cli->json ? json_object_new_object() : NULL;
    enum vkw_code code =
        show_pages(cli, out || cli_option(cli, "all") ? UINT32_MAX : SHOWN_BY_DEFAULT, out, err);
    if (out && code == VKW_OK)
        vkw_json_print(out);
    else
        json_object_put(out);
    return code;
}

const struct cli_command cli_explain_command = {
    {.name = "explain",
     .usage = "--app NAME [--all]",
     .summary = "Say which pipelines missed in the last run, and why",
     .details = "Lists them by the time that the driver took. For a new pipeline it names the\n"
                "fields that differ from the nearest one that was ready.",
     .examples = "vkwarm explain --app game\nvkwarm explain --app game --json",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET,
     .options = {{"all", NULL, "List every miss, not only the dearest"}}},
    .run = explain,
};
