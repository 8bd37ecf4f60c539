/* vkwarm export. */
#include <inttypes.h>
#include <stdio.h>

#include "client/cli/output.h"
#include "lib/foz/foz.h"
#include "lib/util/log.h"

struct export
{
    struct cli_output output;
    struct vkw_foz_writer *writer; /* NULL for a pipeline cache */
    struct vkw_buffer pending;
    uint64_t skipped;
};

static void export_finish(struct export *export)
{
    cli_output_finish(&export->output);
    vkw_foz_writer_destroy(export->writer);
    vkw_buffer_finish(&export->pending);
}

/* A daemon can hold recipes from a machine with newer Vulkan headers than ours. */
static enum vkw_code skip_unsupported(struct export *export, enum vkw_code code,
                                      const struct vkw_error *err)
{
    if (code != VKW_UNSUPPORTED)
        return code;
    if (!export->skipped++) {
        cli_progress_end();
        vkw_log(VKW_LOG_WARNING, "some records are left out: %s", err->message);
    }
    return VKW_OK;
}

static enum vkw_code write_chunk(struct export *export, const Vkw__Chunk *chunk,
                                 struct vkw_error *err)
{
    if (!export->writer)
        return cli_output_write(&export->output, VKW_FIELD(chunk->data), err);
    for (size_t i = 0; i < chunk->n_objects; i++)
        VKW_TRY(skip_unsupported(
            export, vkw_foz_write_object(export->writer, VKW_FIELD(chunk->objects[i]), err), err));
    for (size_t i = 0; i < chunk->n_uses; i++) {
        struct vkw_hash recipe;
        struct vkw_hash profile;
        if (!vkw_hash_from(&recipe, VKW_FIELD(chunk->uses[i]->recipe)) ||
            !vkw_hash_from(&profile, VKW_FIELD(chunk->uses[i]->profile)))
            return vkw_fail(err, VKW_INVALID, "the daemon sent a name that is no hash");
        VKW_TRY(skip_unsupported(export, vkw_foz_write_use(export->writer, &recipe, &profile, err),
                                 err));
    }
    VKW_TRY(cli_output_write(&export->output, VKW_VIEW(export->pending), err));
    vkw_buffer_clear(&export->pending);
    return VKW_OK;
}

static void print_result(struct cli *cli, const struct export *export, const Vkw__Totals *totals)
{
    uint64_t pipelines = export->writer ? totals->total : totals->ready;
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_number(out, "total", totals->total);
        vkw_json_number(out, "pipelines", pipelines);
        vkw_json_number(out, "skipped", export->skipped);
        vkw_json_number(out, "bytes", export->output.size);
        vkw_json_text(out, "note", totals->note);
        vkw_json_print(out);
    } else if (!cli_output_is_stdout(cli)) {
        printf("%s: wrote %s to %s (%s)\n", cli->app, vkw_text_count(pipelines, "pipeline").text,
               CLI_TEXT(cli_option(cli, "output")), vkw_text_size(export->output.size).text);
    }
    if (*totals->note)
        vkw_log(VKW_LOG_INFO, "%s", totals->note);
}

enum vkw_code cli_export(struct cli *cli, Vkw__Export__Form form, struct vkw_error *err)
{
    cli_catch_interrupts();
    VKW_AUTO(export) export = {0};
    VKW_TRY(cli_output_open(&export.output, cli, 0644, err));
    if (form != VKW__EXPORT__FORM__PIPELINE_CACHE &&
        !(export.writer = vkw_foz_writer_create(&export.pending)))
        return vkw_fail_memory(err);

    Vkw__Export request = VKW__EXPORT__INIT;
    request.form = form;
    VKW_TRY(cli_send(cli, CLI_REQUEST(EXPORT_APP, export_app, &request), err));
    Vkw__Reply *reply;
    for (;;) {
        VKW_TRY(cli_receive(cli, &reply, err));
        if (reply->body_case != VKW__REPLY__BODY_CHUNK)
            break;
        VKW_TRY(write_chunk(&export, reply->chunk, err));
    }
    cli_progress_end();
    VKW_TRY(cli_expect(reply, VKW__REPLY__BODY_TOTALS, err));
    VKW_TRY(cli_output_write(&export.output, VKW_VIEW(export.pending), err));
    VKW_TRY(cli_output_commit(&export.output, err));
    print_result(cli, &export, reply->totals);
    cli->status = export.skipped ? CLI_FAILED : CLI_DONE;
    return VKW_OK;
}

static enum vkw_code export_app(struct cli *cli, struct vkw_error *err)
{
    const char *format = cli_option(cli, "format");
    if (!format || strcmp(format, "foz") == 0)
        return cli_export(cli, VKW__EXPORT__FORM__RECIPES, err);
    if (strcmp(format, "vkcache") == 0)
        return cli_export(cli, VKW__EXPORT__FORM__PIPELINE_CACHE, err);
    return cli_fail_usage(cli, err, "--format is foz or vkcache, not '%s'", format);
}

const struct cli_command cli_export_command = {
    {.name = "export",
     .usage = "--app NAME [--format foz|vkcache] -o FILE",
     .summary = "Write a Fossilize archive, or one merged VkPipelineCache",
     .details = "An archive has every recipe, and suits every driver. A cache has the pipelines\n"
                "that are ready, and suits only this target.",
     .examples = "vkwarm export --app game --format foz -o game.foz\n"
                 "vkwarm export --app game --format vkcache -o game.cache",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_TARGET | CLI_PROGRESS,
     .options = {{"format", "foz|vkcache", "What to write; foz unless given"}, CLI_OUTPUT_OPTION}},
    .run = export_app,
};
