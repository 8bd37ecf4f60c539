/* vkwarm lookup. */
#include <inttypes.h>
#include <stdio.h>

#include "client/cli/cli.h"
#include "lib/recipe/object.h"
#include "lib/recipe/spirv.h"

static enum vkw_code hex_option(struct cli *cli, const char *name, size_t least, size_t most,
                                struct vkw_arena *arena, ProtobufCBinaryData *field,
                                struct vkw_error *err)
{
    const char *text = cli_option(cli, name);
    uint8_t bytes[VKW_ALIAS_MAX];
    size_t size;
    if (!text)
        return VKW_OK;
    if (!vkw_hex_parse(text, bytes, most, &size) || size < least)
        return cli_fail_usage(cli, err, "--%s takes %s%zu bytes in hexadecimal, not '%s'", name,
                              least < most ? "1 to " : "", most, text);
    *field = vkw_binary_copy(arena, bytes, size);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

static void print_answer(struct cli *cli, const Vkw__Found *found)
{
    const Vkw__Answer *answer = found->answers[0];
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_bool(out, "found", answer->found);
        vkw_json_hex(out, "module", VKW_FIELD(answer->module));
        vkw_json_hex(out, "identifier", VKW_FIELD(answer->identifier));
        vkw_json_hex(out, "algorithm", VKW_FIELD(found->algorithm));
        vkw_json_number(out, "pipelines", answer->pipelines);
        vkw_json_number(out, "ready", answer->ready);
        vkw_json_print(out);
        return;
    }
    if (answer->module.len)
        printf("Module      %s\n", vkw_hex(VKW_FIELD(answer->module)).text);
    if (answer->identifier.len)
        printf("Identifier  %s\nAlgorithm   %s\n", vkw_hex(VKW_FIELD(answer->identifier)).text,
               vkw_hex(VKW_FIELD(found->algorithm)).text);
    else if (!found->algorithm.len)
        puts("This driver has no shader module identifiers.");
    if (answer->found)
        printf("Pipelines   %" PRIu64 ", of which %" PRIu64 " are ready\n", answer->pipelines,
               answer->ready);
    else
        printf("%s has no such module.\n", cli->app);
}

static enum vkw_code look_up(struct cli *cli, struct vkw_error *err)
{
    const char *identifier = cli_option(cli, "identifier");
    const char *file = cli_option(cli, "module");
    const char *alias = cli_option(cli, "alias");
    if (!!identifier + !!file + !!alias + !!cli_option(cli, "alias-hex") != 1)
        return cli_fail_usage(cli, err, "lookup takes one of --identifier, --module and --alias");
    if (cli_option(cli, "algorithm") && !identifier)
        return cli_fail_usage(cli, err, "--algorithm goes with --identifier");

    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) spirv = {0};
    Vkw__Query query = VKW__QUERY__INIT;
    VKW_TRY(hex_option(cli, "identifier", 1, VKW_IDENTIFIER_MAX, &arena, &query.identifier, err));
    VKW_TRY(
        hex_option(cli, "algorithm", VKW_UUID_SIZE, VKW_UUID_SIZE, &arena, &query.algorithm, err));
    VKW_TRY(hex_option(cli, "alias-hex", 1, VKW_ALIAS_MAX, &arena, &query.alias, err));
    if (alias) {
        query.alias = vkw_binary(vkw_bytes_of(alias));
        if (!query.alias.len || query.alias.len > VKW_ALIAS_MAX)
            return cli_fail_usage(cli, err, "an alias has 1 to %d bytes", VKW_ALIAS_MAX);
    }
    if (file) {
        VKW_TRY(vkw_file_read(file, VKW_MODULE_MAX, &spirv, err));
        VKW_TRY(vkw_wrap(err, vkw_spirv_scan(VKW_VIEW(spirv), NULL, err), "%s", file));
        query.spirv = vkw_binary(VKW_VIEW(spirv));
    }

    Vkw__Lookup lookup = VKW__LOOKUP__INIT;
    lookup.n_queries = 1;
    lookup.queries = (Vkw__Query *[]){&query};
    lookup.count_pipelines = true;
    Vkw__Reply *reply;
    VKW_TRY(
        cli_call(cli, CLI_REQUEST(LOOKUP, lookup, &lookup), VKW__REPLY__BODY_FOUND, &reply, err));
    if (reply->found->n_answers != 1)
        return vkw_fail(err, VKW_INVALID, "the daemon gave no answer");
    print_answer(cli, reply->found);
    cli->status = reply->found->answers[0]->found ? CLI_DONE : CLI_FAILED;
    return VKW_OK;
}

const struct cli_command cli_lookup_command = {
    {.name = "lookup",
     .usage = "--app NAME (--identifier HEX | --module FILE.spv | --alias KEY)",
     .summary = "Name a module on this driver, and count its warm pipelines",
     .details = "Exits 1 if the app has no such module. An identifier that was saved under\n"
                "another driver is translated to this driver's.",
     .examples = "vkwarm lookup --app game --module sky.frag.spv\n"
                 "vkwarm lookup --app game --alias dxbc-7f3a/2.4 --json",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET,
     .options = {{"identifier", "HEX", "A driver's identifier of the module"},
                 {"algorithm", "HEX", "That identifier's algorithm, if not this driver's"},
                 {"module", "FILE.spv", "The module's SPIR-V"},
                 {"alias", "KEY", "The app's own name for the module"},
                 {"alias-hex", "HEX", "The same, for a name that is not text"}}},
    .run = look_up,
};
