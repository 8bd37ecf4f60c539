/* vkwarm import. The archives are parsed here, with the user's rights and not the daemon's. */
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>
#include <sys/stat.h>

#include "client/cli/cli.h"
#include "lib/foz/foz.h"
#include "lib/recipe/profile.h"
#include "lib/util/log.h"

#define BATCH_BYTES VKW_MIB
#define BATCH_ITEMS 1024
#define BATCHES_IN_FLIGHT 4
#define PROBLEMS_SHOWN 20
#define FOLDER_DEPTH_MAX 16

struct import {
    struct cli *cli;
    struct vkw_foz_reader *reader;
    struct vkw_arena arena; /* of the batch */
    Vkw__Submit batch;
    size_t batch_bytes;
    unsigned in_flight;
    unsigned depth;
    uint64_t added;
    uint64_t files;
    uint64_t refused;
    uint64_t problem_count;
    json_object *problems;
};

static void import_finish(struct import *import)
{
    vkw_foz_reader_destroy(import->reader);
    vkw_arena_finish(&import->arena);
    json_object_put(import->problems);
}

static void note_problem(struct import *import, const char *text)
{
    if (import->problem_count++ >= PROBLEMS_SHOWN && !cli_option(import->cli, "verbose"))
        return;
    cli_progress_end();
    vkw_log(VKW_LOG_WARNING, "%s", text);
    if (import->problem_count <= PROBLEMS_SHOWN)
        json_object_array_add(import->problems, json_object_new_string(CLI_TEXT(text)));
}

static void note_skipped(void *context, const char *file, const char *why)
{
    struct vkw_error problem;
    vkw_error_set(&problem, VKW_INVALID, "%.200s: skipped: %s", file, why);
    note_problem(context, problem.message);
}

static enum vkw_code await_batch(struct import *import, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_receive(import->cli, &reply, err));
    VKW_TRY(cli_expect(reply, VKW__REPLY__BODY_SUBMITTED, err));
    import->in_flight--;
    import->added += reply->submitted->added;
    if (reply->submitted->n_missing)
        return vkw_fail(err, VKW_CONFLICT,
                        "the daemon dropped objects that it was sent, as when the app is purged or "
                        "evicted meanwhile; import again");
    return VKW_OK;
}

static enum vkw_code send_batch(struct import *import, struct vkw_error *err)
{
    if (import->arena.failed)
        return vkw_fail_memory(err);
    if (import->in_flight == BATCHES_IN_FLIGHT)
        VKW_TRY(await_batch(import, err));
    VKW_TRY(cli_send(import->cli, CLI_REQUEST(SUBMIT, submit, &import->batch), err));
    import->in_flight++;
    import->batch = (Vkw__Submit)VKW__SUBMIT__INIT;
    import->batch_bytes = 0;
    vkw_arena_clear(&import->arena);
    return VKW_OK;
}

static enum vkw_code send_if_full(struct import *import, struct vkw_error *err)
{
    if (import->batch_bytes < BATCH_BYTES &&
        VKW_MAX(import->batch.n_objects, import->batch.n_uses) < BATCH_ITEMS)
        return VKW_OK;
    return send_batch(import, err);
}

static void note_unknown_features(struct import *import, struct vkw_bytes bytes)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    struct vkw_error problem;
    if (vkw_profile_decode(bytes, &arena, &profile, &problem) ||
        vkw_profile_check_features(&profile, &problem))
        note_problem(import, problem.message);
}

static enum vkw_code add_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    struct import *import = context;
    struct vkw_arena *arena = &import->arena;
    VKW_PUSH(arena, &import->batch, objects, vkw_binary_copy(arena, bytes.data, bytes.size));
    if (ref->kind == VKW_KIND_MODULE)
        VKW_PUSH(arena, &import->batch, modules, vkw_binary_copy(arena, &ref->name, VKW_HASH_SIZE));
    if (ref->kind == VKW_KIND_PROFILE)
        note_unknown_features(import, bytes);
    import->batch_bytes += bytes.size;
    return send_if_full(import, err);
}

static enum vkw_code add_use(void *context, const struct vkw_hash *recipe,
                             const struct vkw_hash *profile, struct vkw_error *err)
{
    struct import *import = context;
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, &import->arena);
    if (!use)
        return vkw_fail_memory(err);
    use->recipe = vkw_binary_copy(&import->arena, recipe, sizeof *recipe);
    use->profile = vkw_binary_copy(&import->arena, profile, sizeof *profile);
    VKW_PUSH(&import->arena, &import->batch, uses, use);
    return send_if_full(import, err);
}

static enum vkw_code show_progress(void *context, uint64_t done, uint64_t total,
                                   struct vkw_error *err)
{
    struct import *import = context;
    cli_progress(import->cli, total ? "import" : "index", done, total);
    return cli_check_interrupt(err);
}

/* A file that is no archive does not keep the others from being imported. */
static enum vkw_code add_file(struct import *import, const char *path, bool named,
                              struct vkw_error *err)
{
    enum vkw_code code = vkw_foz_reader_add_file(import->reader, path, err);
    if (code == VKW_CANCELLED || code == VKW_NO_MEMORY || code == VKW_LIMIT)
        return code;
    import->files += code == VKW_OK;
    const char *suffix = strrchr(path, '.');
    if (code == VKW_OK || !(named || (suffix && strcasecmp(suffix, ".foz") == 0)))
        return VKW_OK;
    note_problem(import, err->message);
    import->refused++;
    /* Steam keeps Mesa's caches and lists of hashes beside its archives. */
    if (named || code != VKW_INVALID)
        import->cli->status = CLI_FAILED;
    return VKW_OK;
}

static enum vkw_code add_folder(struct import *import, const char *path, struct vkw_error *err);

/* Links to folders are not followed, as they can form loops. */
static enum vkw_code add_child(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct stat status;
    if (lstat(path.text, &status) == 0 && S_ISDIR(status.st_mode))
        return add_folder(context, path.text, err);
    if (stat(path.text, &status) == 0 && !S_ISREG(status.st_mode))
        return VKW_OK;
    return add_file(context, path.text, false, err);
}

static enum vkw_code add_folder(struct import *import, const char *path, struct vkw_error *err)
{
    if (import->depth == FOLDER_DEPTH_MAX)
        return vkw_fail(err, VKW_LIMIT, "%s: folders are nested past the limit of %d", path,
                        FOLDER_DEPTH_MAX);
    import->depth++;
    enum vkw_code code = vkw_folder_each(path, add_child, import, err);
    import->depth--;
    return code;
}

static void print_result(const struct import *import, const struct vkw_foz_counts *counts)
{
    cli_progress_end();
    if (import->problem_count > PROBLEMS_SHOWN && !cli_option(import->cli, "verbose"))
        vkw_log(VKW_LOG_WARNING, "and %" PRIu64 " more; --verbose shows them",
                import->problem_count - PROBLEMS_SHOWN);
    if (!import->cli->json) {
        printf("%s: read %s (%" PRIu64 " new) and %s from %" PRIu64 " file%s; %" PRIu64
               " skipped\n",
               import->cli->app, vkw_text_count(counts->pipelines, "pipeline").text, import->added,
               vkw_text_count(counts->modules, "module").text, import->files,
               import->files == 1 ? "" : "s", counts->skipped + import->refused);
        return;
    }
    json_object *out = json_object_new_object();
    vkw_json_number(out, "pipelines", counts->pipelines);
    vkw_json_number(out, "modules", counts->modules);
    vkw_json_number(out, "skipped", counts->skipped + import->refused);
    vkw_json_number(out, "repeated", counts->repeated);
    vkw_json_number(out, "added", import->added);
    vkw_json_number(out, "files", import->files);
    json_object_object_add(out, "problems", json_object_get(import->problems));
    vkw_json_print(out);
}

static enum vkw_code import_archives(struct cli *cli, struct vkw_error *err)
{
    VKW_TRY(cli_connect(cli, err));
    cli_catch_interrupts();
    VKW_AUTO(import) import = {cli, .batch = VKW__SUBMIT__INIT};
    import.problems = json_object_new_array();
    import.reader = vkw_foz_reader_create(
        &(struct vkw_foz_sink){add_object, add_use, show_progress, note_skipped, &import});
    if (!import.reader || !import.problems)
        return vkw_fail_memory(err);

    for (char **path = cli->arguments.operands; *path; path++) {
        struct stat status;
        bool folder = stat(*path, &status) == 0 && S_ISDIR(status.st_mode);
        VKW_TRY(folder ? add_folder(&import, *path, err) : add_file(&import, *path, true, err));
    }
    if (!import.files && !import.refused)
        return vkw_fail(err, VKW_NOT_FOUND, "there is no Fossilize archive in %s%s",
                        cli->arguments.operands[0],
                        cli->arguments.operands[1] ? " or the other folders" : "");
    struct vkw_foz_counts counts;
    VKW_TRY(vkw_foz_reader_run(import.reader, &counts, err));
    if (!import.files || (counts.skipped && !counts.pipelines))
        cli->status = CLI_FAILED;
    if (counts.pipelines || counts.modules) {
        import.batch.durable = true;
        VKW_TRY(send_batch(&import, err));
    }
    while (import.in_flight)
        VKW_TRY(await_batch(&import, err));
    print_result(&import, &counts);
    return VKW_OK;
}

const struct cli_command cli_import_command = {
    {.name = "import",
     .usage = "--app NAME PATH...",
     .summary = "Read pipelines from Fossilize archives",
     .details = "A PATH is an archive or a folder of them. Give the parts of one recording\n"
                "together. Damaged records are reported and skipped. Nothing is compiled until\n"
                "`vkwarm prime`.",
     .examples = "vkwarm import --app game game.foz\n"
                 "vkwarm import --app 620 ~/.steam/steam/steamapps/shadercache/620",
     .takes = CLI_ASKS | CLI_NEEDS_APP | CLI_PROGRESS,
     .options = {{"verbose", NULL, "Report every skipped record, not only the first 20", 'v'}},
     .operand = "a PATH",
     .min_operands = 1,
     .max_operands = VKW_MANY},
    .run = import_archives,
};
