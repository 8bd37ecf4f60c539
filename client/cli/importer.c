#include "client/cli/importer.h"

#include <inttypes.h>
#include <stdio.h>
#include <strings.h>
#include <sys/stat.h>

#include "lib/recipe/profile.h"
#include "lib/util/log.h"

#define BATCH_BYTES VKW_MIB
#define BATCH_ITEMS 1024
#define BATCHES_IN_FLIGHT 4
#define PROBLEMS_SHOWN 20
#define FOLDER_DEPTH_MAX 16

void importer_finish(struct importer *importer)
{
    vkw_foz_reader_destroy(importer->reader);
    vkw_arena_finish(&importer->arena);
    json_object_put(importer->problems);
}

static void note_problem(struct importer *importer, const char *text)
{
    if (importer->problem_count++ >= PROBLEMS_SHOWN && !cli_option(importer->cli, "verbose"))
        return;
    cli_progress_end();
    vkw_log(VKW_LOG_WARNING, "%s", text);
    if (importer->problem_count <= PROBLEMS_SHOWN)
        json_object_array_add(importer->problems, json_object_new_string(CLI_TEXT(text)));
}

static void note_skipped(void *context, const char *file, const char *why)
{
    struct vkw_error problem;
    vkw_error_set(&problem, VKW_INVALID, "%.200s: skipped: %s", file, why);
    note_problem(context, problem.message);
}

static enum vkw_code await_batch(struct importer *importer, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_receive(importer->cli, &reply, err));
    VKW_TRY(cli_expect(reply, VKW__REPLY__BODY_SUBMITTED, err));
    importer->in_flight--;
    importer->added += reply->submitted->added;
    if (reply->submitted->n_missing)
        return vkw_fail(err, VKW_CONFLICT,
                        "the daemon dropped objects that it was sent, as when the app is purged or "
                        "evicted meanwhile; import again");
    return VKW_OK;
}

static enum vkw_code send_batch(struct importer *importer, struct vkw_error *err)
{
    if (importer->arena.failed)
        return vkw_fail_memory(err);
    if (importer->in_flight == BATCHES_IN_FLIGHT)
        VKW_TRY(await_batch(importer, err));
    VKW_TRY(cli_send(importer->cli, CLI_REQUEST(SUBMIT, submit, &importer->batch), err));
    importer->in_flight++;
    importer->batch = (Vkw__Submit)VKW__SUBMIT__INIT;
    importer->batch_bytes = 0;
    vkw_arena_clear(&importer->arena);
    return VKW_OK;
}

static enum vkw_code send_if_full(struct importer *importer, struct vkw_error *err)
{
    if (importer->batch_bytes < BATCH_BYTES &&
        VKW_MAX(importer->batch.n_objects, importer->batch.n_uses) < BATCH_ITEMS)
        return VKW_OK;
    return send_batch(importer, err);
}

static void note_unknown_features(struct importer *importer, struct vkw_bytes bytes)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    struct vkw_error problem;
    if (vkw_profile_decode(bytes, &arena, &profile, &problem) ||
        vkw_profile_check_features(&profile, &problem))
        note_problem(importer, problem.message);
}

static enum vkw_code add_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    struct importer *importer = context;
    struct vkw_arena *arena = &importer->arena;
    VKW_PUSH(arena, &importer->batch, objects, vkw_binary_copy(arena, bytes.data, bytes.size));
    if (ref->kind == VKW_KIND_MODULE)
        VKW_PUSH(arena, &importer->batch, modules,
                 vkw_binary_copy(arena, &ref->name, VKW_HASH_SIZE));
    if (ref->kind == VKW_KIND_PROFILE)
        note_unknown_features(importer, bytes);
    importer->batch_bytes += bytes.size;
    return send_if_full(importer, err);
}

static enum vkw_code add_use(void *context, const struct vkw_hash *recipe,
                             const struct vkw_hash *profile, struct vkw_error *err)
{
    struct importer *importer = context;
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, &importer->arena);
    if (!use)
        return vkw_fail_memory(err);
    use->recipe = vkw_binary_copy(&importer->arena, recipe, sizeof *recipe);
    use->profile = vkw_binary_copy(&importer->arena, profile, sizeof *profile);
    VKW_PUSH(&importer->arena, &importer->batch, uses, use);
    return send_if_full(importer, err);
}

static enum vkw_code show_progress(void *context, uint64_t done, uint64_t total,
                                   struct vkw_error *err)
{
    struct importer *importer = context;
    cli_progress(importer->cli, total ? "import" : "index", "", done, total);
    return cli_check_interrupt(err);
}

enum vkw_code importer_ask(struct cli *cli, const char *title, struct vkw_bytes note,
                           const Vkw__Imported **known, struct vkw_error *err)
{
    static const Vkw__Imported nothing = VKW__IMPORTED__INIT;
    Vkw__Imports request = VKW__IMPORTS__INIT;
    request.title = (char *)title;
    request.note = vkw_binary(note);
    Vkw__Reply *reply;
    VKW_TRY(cli_connect(cli, err));
    enum vkw_code code = cli_call(cli, CLI_REQUEST(IMPORTS, imports, &request),
                                  VKW__REPLY__BODY_IMPORTED, &reply, err);
    *known = code ? &nothing : reply->imported;
    return code == VKW_NOT_FOUND || code == VKW_UNSUPPORTED ? VKW_OK : code;
}

enum vkw_code importer_start(struct importer *importer, const Vkw__Imported *known,
                             struct vkw_error *err)
{
    importer->batch = (Vkw__Submit)VKW__SUBMIT__INIT;
    importer->problems = json_object_new_array();
    importer->reader = vkw_foz_reader_create(
        &(struct vkw_foz_sink){add_object, add_use, show_progress, note_skipped, importer});
    if (!importer->reader || !importer->problems)
        return vkw_fail_memory(err);
    struct vkw_hash profile;
    for (size_t i = 0; i < known->n_profiles; i++)
        if (vkw_hash_from(&profile, VKW_FIELD(known->profiles[i])))
            vkw_foz_reader_offer_profile(importer->reader, &profile);
    importer->has_profiles = known->n_profiles;
    return VKW_OK;
}

enum vkw_code importer_add(struct importer *importer, const char *path, enum vkw_foz_source source,
                           struct vkw_error *err)
{
    enum vkw_code code = vkw_foz_reader_add(importer->reader, path, source, err);
    if (code == VKW_CANCELLED || code == VKW_NO_MEMORY || code == VKW_LIMIT)
        return code;
    importer->files += code == VKW_OK && source != VKW_FOZ_READ_BEFORE;
    const char *suffix = strrchr(path, '.');
    bool named = source == VKW_FOZ_NAMED;
    if (code == VKW_OK || code == VKW_CONFLICT ||
        !(named || (suffix && strcasecmp(suffix, ".foz") == 0)))
        return VKW_OK;
    note_problem(importer, err->message);
    importer->refused++;
    if (named || code != VKW_INVALID)
        importer->cli->status = CLI_FAILED;
    return VKW_OK;
}

static void warn_at_end(const struct importer *importer)
{
    cli_progress_end();
    if (importer->problem_count > PROBLEMS_SHOWN && !cli_option(importer->cli, "verbose"))
        vkw_log(VKW_LOG_WARNING, "and %" PRIu64 " more; --verbose shows them",
                importer->problem_count - PROBLEMS_SHOWN);
    if (importer->counts.guessed)
        vkw_log(VKW_LOG_WARNING, "%s: the archives do not say which device features go with %s; %s",
                importer->cli->app, vkw_text_count(importer->counts.guessed, "pipeline").text,
                importer->has_profiles
                    ? "using those that the app was seen with"
                    : "they may miss until you have run the app once and imported again");
}

enum vkw_code importer_run(struct importer *importer, struct vkw_error *err)
{
    const struct vkw_foz_counts *counts = &importer->counts;
    VKW_TRY(vkw_foz_reader_run(importer->reader, &importer->counts, err));
    if (!importer->files || (counts->skipped && !counts->pipelines))
        importer->cli->status = CLI_FAILED;
    if (counts->pipelines || counts->modules) {
        importer->batch.durable = true;
        VKW_TRY(send_batch(importer, err));
    }
    while (importer->in_flight)
        VKW_TRY(await_batch(importer, err));
    warn_at_end(importer);
    return VKW_OK;
}

struct vkw_text importer_summary(const struct importer *importer)
{
    struct vkw_text text;
    snprintf(text.text, sizeof text.text,
             "read %.60s (%" PRIu64 " new) and %.60s from %.60s; %" PRIu64 " skipped",
             vkw_text_count(importer->counts.pipelines, "pipeline").text, importer->added,
             vkw_text_count(importer->counts.modules, "module").text,
             vkw_text_count(importer->files, "file").text,
             importer->counts.skipped + importer->refused);
    return text;
}

void importer_describe(const struct importer *importer, json_object *out)
{
    vkw_json_number(out, "pipelines", importer->counts.pipelines);
    vkw_json_number(out, "modules", importer->counts.modules);
    vkw_json_number(out, "skipped", importer->counts.skipped + importer->refused);
    vkw_json_number(out, "repeated", importer->counts.repeated);
    vkw_json_number(out, "added", importer->added);
    vkw_json_number(out, "files", importer->files);
    vkw_json_number(out, "guessed", importer->counts.guessed);
    if (importer->problems)
        json_object_object_add(out, "problems", json_object_get(importer->problems));
    else
        vkw_json_array(out, "problems");
}

struct open_folder {
    struct vkw_buffer *paths;
    unsigned depth;
};

/* Steam leaves the folder of an older format behind, and no longer reads it. */
static bool is_left_over(const char *path)
{
    const char *name = strrchr(path, '/');
    return name && strncmp(name, "/fozpipelinesv", 14) == 0 && name[14] >= '1' && name[14] <= '4' &&
           !name[15];
}

static enum vkw_code list_child(void *context, const char *folder, const char *name,
                                struct vkw_error *err);

static enum vkw_code list_path(const struct open_folder *parent, const char *path,
                               struct vkw_error *err)
{
    struct open_folder folder = {parent->paths, parent->depth + 1};
    struct stat status;
    if (stat(path, &status) != 0 || S_ISREG(status.st_mode)) {
        vkw_buffer_append(folder.paths, path, strlen(path) + 1);
        return folder.paths->failed ? vkw_fail_memory(err) : VKW_OK;
    }
    if (!S_ISDIR(status.st_mode) || is_left_over(path))
        return VKW_OK;
    /* Below the top, links to folders are not followed, as they can form loops. */
    if (parent->depth && (lstat(path, &status) != 0 || S_ISLNK(status.st_mode)))
        return VKW_OK;
    if (folder.depth > FOLDER_DEPTH_MAX)
        return vkw_fail(err, VKW_LIMIT, "%s: folders are nested past the limit of %d", path,
                        FOLDER_DEPTH_MAX);
    return vkw_folder_each(path, list_child, &folder, err);
}

static enum vkw_code list_child(void *context, const char *folder, const char *name,
                                struct vkw_error *err)
{
    return list_path(context, vkw_path("%s/%s", folder, name).text, err);
}

enum vkw_code importer_list_folder(const char *folder, struct vkw_buffer *paths,
                                   struct vkw_error *err)
{
    return list_path(&(struct open_folder){.paths = paths}, folder, err);
}
