/* The commands that wait for the daemon's work and print its totals: prime, verify, prefetch and
 * sync. */
#include <inttypes.h>
#include <stdio.h>

#include "client/cli/driver_cache.h"
#include "client/cli/here.h"

static json_object *totals_json(const Vkw__Totals *totals)
{
    json_object *out = json_object_new_object();
    const ProtobufCMessageDescriptor *type = &vkw__totals__descriptor;
    for (unsigned i = 0; i < type->n_fields; i++)
        if (type->fields[i].type == PROTOBUF_C_TYPE_UINT64)
            vkw_json_number(out, type->fields[i].name,
                            vkw_load64((const char *)totals + type->fields[i].offset));
    json_object *reasons = vkw_json_array(out, "reasons");
    for (size_t i = 0; i < totals->n_reasons; i++) {
        json_object *item = vkw_json_item(reasons);
        vkw_json_text(item, "reason", totals->reasons[i]->name);
        vkw_json_number(item, "count", totals->reasons[i]->value);
    }
    vkw_json_text(out, "note", totals->note);
    return out;
}

static void print_count(uint64_t count, const char *what)
{
    if (count)
        printf(", %" PRIu64 " %s", count, what);
}

/* Ends the line that the command began. */
static void print_rest(const Vkw__Totals *totals)
{
    print_count(totals->unsupported, "unsupported");
    print_count(totals->failed, "failed");
    putchar('\n');
    for (size_t i = 0; i < totals->n_reasons; i++)
        printf("%7" PRIu64 "  %s\n", totals->reasons[i]->value, CLI_TEXT(totals->reasons[i]->name));
    if (*totals->note)
        puts(CLI_TEXT(totals->note));
}

/* With --json it also prints the totals. No request stands for --driver-cache. */
static enum vkw_code wait_for_totals(struct cli *cli, Vkw__Request *request,
                                     const Vkw__Totals **totals, struct vkw_error *err)
{
    if (request) {
        Vkw__Reply *reply;
        VKW_TRY(here_call(cli, request, &reply, err));
        *totals = reply->totals;
    } else {
        VKW_TRY(cli_fill_driver_cache(cli, totals, err));
    }
    cli->status = (*totals)->failed ? CLI_FAILED : CLI_DONE;
    if (cli->json)
        vkw_json_print(totals_json(*totals));
    return VKW_OK;
}

static enum vkw_code make_ready(struct cli *cli, Vkw__Request *request, struct vkw_error *err)
{
    const Vkw__Totals *totals;
    VKW_TRY(wait_for_totals(cli, request, &totals, err));
    if (cli->json)
        return VKW_OK;
    printf("%s: %" PRIu64 " of %s ready, %" PRIu64 " compiled now", cli->app, totals->ready,
           vkw_text_count(totals->total, "pipeline").text, totals->compiled);
    if (totals->bytes_received)
        printf(", %s downloaded", vkw_text_size(totals->bytes_received).text);
    print_rest(totals);
    return VKW_OK;
}

static enum vkw_code prime(struct cli *cli, struct vkw_error *err)
{
    Vkw__Prime body = VKW__PRIME__INIT;
    body.background = cli_option(cli, "background") != NULL;
    Vkw__Request *request = CLI_REQUEST(PRIME, prime, &body);
    request->here = cli_option(cli, "here") ? VKW__HERE__ALWAYS : VKW__HERE__NEVER;
    if (!cli_option(cli, "driver-cache"))
        return make_ready(cli, request, err);
    if (request->here)
        return cli_fail_usage(cli, err, "--driver-cache always works here; leave out --here");
    if (body.background)
        return cli_fail_usage(cli, err,
                              "--background is for the daemon; run --driver-cache under nice");
    return make_ready(cli, NULL, err);
}

const struct cli_command cli_prime_command = {
    {.name = "prime",
     .usage = "--app NAME",
     .summary = "Compile an app's missing pipelines, and wait",
     .details = "Exits 1 only if a pipeline failed. One that the device cannot support is counted\n"
                "apart, with its reason. Ctrl-C cancels, and keeps what is finished.\n\n"
                "Use --here inside a container, or wherever the app has a driver that the\n"
                "daemon cannot load. Its blobs serve only this user, home and app.",
     .examples = "vkwarm prime --app game\nvkwarm prime --app game --here --json",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET | CLI_PROGRESS,
     .options = {{"background", NULL, "Compile at idle priority, and yield to all other work"},
                 {"here", NULL, "Compile with the driver of this command's environment"},
                 {"driver-cache", NULL,
                  "Fill your own driver cache, for programs without the layer"}}},
    .run = prime,
};

static enum vkw_code prefetch(struct cli *cli, struct vkw_error *err)
{
    return make_ready(cli, CLI_REQUEST(PREFETCH, prefetch, CLI_EMPTY), err);
}

const struct cli_command cli_prefetch_command = {
    {.name = "prefetch",
     .usage = "--app NAME",
     .summary = "Download an app's pipelines from the fleet, and compile the rest",
     .details = "Subscribes this machine to the app, which need never have run here. With\n"
                "--progress json, each line is an object, and the last one has the totals.",
     .examples = "vkwarm prefetch --app game\nvkwarm prefetch --app game --progress json",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET | CLI_PROGRESS},
    .run = prefetch,
};

static enum vkw_code verify(struct cli *cli, struct vkw_error *err)
{
    const Vkw__Totals *totals;
    Vkw__Request *request = CLI_REQUEST(VERIFY, verify, CLI_EMPTY);
    request->here = cli_option(cli, "here") ? VKW__HERE__ALWAYS : VKW__HERE__IF_NEEDED;
    VKW_TRY(wait_for_totals(cli, request, &totals, err));
    bool short_of_all = cli_option(cli, "strict") && totals->hits < totals->total;
    cli->status = totals->misses || short_of_all ? CLI_FAILED : CLI_DONE;
    if (cli->json)
        return VKW_OK;
    printf("%s: %" PRIu64 " of %s created without compiling", cli->app, totals->hits,
           vkw_text_count(totals->total, "pipeline").text);
    if (totals->hits_with_spirv)
        printf(" (%" PRIu64 " only with their SPIR-V)", totals->hits_with_spirv);
    print_count(totals->misses, "missed");
    print_rest(totals);
    if (totals->hits && totals->cold_us && totals->warm_us)
        printf("The driver's time: %s cold, %s warm (%.0f times as fast)\n",
               vkw_text_duration(totals->cold_us).text, vkw_text_duration(totals->warm_us).text,
               (double)totals->cold_us / (double)totals->warm_us);
    return VKW_OK;
}

const struct cli_command cli_verify_command = {
    {.name = "verify",
     .usage = "--app NAME [--strict] [--here]",
     .summary = "Prove that the driver creates an app's pipelines without compiling",
     .details = "A fresh process, with the driver's disk cache off, creates each pipeline from\n"
                "module identifiers and its blob alone. Exits 1 on any miss. A pipeline that\n"
                "should have a blob and has none is a miss.",
     .examples = "vkwarm verify --app game\nvkwarm verify --app game --strict --json",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET | CLI_PROGRESS,
     .options = {{"strict", NULL, "Also fail for unsupported and quarantined pipelines"},
                 {"here", NULL, "Use the driver of this command's environment"}}},
    .run = verify,
};

static enum vkw_code sync_now(struct cli *cli, struct vkw_error *err)
{
    const Vkw__Totals *totals;
    VKW_TRY(wait_for_totals(cli, CLI_REQUEST(SYNC, sync, CLI_EMPTY), &totals, err));
    /* A pipeline that crashes a builder's driver is reported, but the sync itself worked. */
    cli->status = CLI_DONE;
    if (cli->json)
        return VKW_OK;
    printf("Sent %s, received %s", vkw_text_size(totals->bytes_sent).text,
           vkw_text_size(totals->bytes_received).text);
    print_count(totals->compiled, "compiled");
    print_rest(totals);
    return VKW_OK;
}

const struct cli_command cli_sync_command = {
    {.name = "sync",
     .usage = "",
     .summary = "Upload new recipes and download new pipelines now, and wait",
     .details = "A builder also builds and publishes what the fleet lacks for its target.",
     .examples = "vkwarm sync",
     .takes = CLI_ASKS | CLI_TARGET | CLI_PROGRESS},
    .run = sync_now,
};
