#include "daemon/jobs/released_packs.h"

#include "daemon/jobs/stored_parts.h"
#include "lib/fleet/metadata.h"
#include "lib/util/log.h"

#define SAMPLES_MAX 3
#define FIRST_RADV_WITHOUT_NULL_DEVICE 26
#define LIST_SIZE_MAX (16 * VKW_MIB)

enum fit {
    FIT_UNKNOWN,
    FIT_YES,
    FIT_NO
};

/* The blob lists that a sync left in the state folder name the device that built them. */
struct list_search {
    const struct vkw_target *target;
    enum fit fit;
};

static enum vkw_code read_list(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct list_search *search = context;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MESSAGE_MEMORY};
    Vkw__BundleList *list;
    struct vkw_target built_on;
    if (vkw_file_read(vkw_path("%s/%s", folder, name).text, LIST_SIZE_MAX, &bytes, err) ||
        vkw_list_parse(VKW_VIEW(bytes), VKW_LIST_BLOBS, &arena, &list, err) ||
        vkw_target_parse(list->target, &built_on, err) ||
        !vkw_hash_equal(&built_on.base, &search->target->base))
        return VKW_OK;
    bool fits = search->fit != FIT_NO && vkw_target_loads(search->target, &built_on);
    search->fit = fits ? FIT_YES : FIT_NO;
    return VKW_OK;
}

static enum fit ask_lists(struct pack_set *old, struct store *store,
                          const struct vkw_target *target)
{
    struct list_search search = {target};
    struct vkw_error err;
    struct vkw_path folder = vkw_path("%s/fleet/cache/%s", store_folder(store),
                                      vkw_hash_hex(&pack_set_app(old)->id).text);
    vkw_folder_each(folder.text, read_list, &search, &err);
    return search.fit;
}

/* Otherwise some of a pack's pipelines are compiled again, and must give the same bytes. Graphics
 * pipelines go first, as they show most of the layout. */
struct sampling {
    struct store *store;
    const struct vkw_pack *pack;
    size_t count;
    struct sample {
        struct vkw_pipeline_key use;
        struct vkw_blob_entry entry;
        bool graphics;
        bool same;
    } samples[SAMPLES_MAX];
};

static bool is_whole_graphics(struct store *store, const struct vkw_hash *recipe)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_object object;
    return store_load(store, &(struct vkw_ref){0, *recipe}, &bytes, NULL) == VKW_OK &&
           vkw_object_parse(VKW_VIEW(bytes), &object, NULL) == VKW_OK &&
           object.kind == VKW_KIND_GRAPHICS;
}

static enum vkw_code consider(void *context, const struct vkw_pipeline_key *use, bool links,
                              struct vkw_error *err)
{
    (void)err;
    struct sampling *sampling = context;
    struct vkw_blob_choices choices;
    vkw_packs_find_best_blob(sampling->pack, 1, &use->recipe,
                             (struct vkw_variant){vkw_load64(&use->profile)}, &choices);
    if (!choices.count || !choices.entries[0].exact)
        return VKW_OK;
    struct sample sample = {*use, choices.entries[0],
                            !links && is_whole_graphics(sampling->store, &use->recipe)};
    size_t at = sampling->count;
    /* Until it is full of graphics pipelines, each of those takes the place of another kind. */
    if (at == SAMPLES_MAX)
        for (at = 0; at < SAMPLES_MAX && sampling->samples[at].graphics;)
            at++;
    if (at == SAMPLES_MAX)
        return VKW_CANCELLED;
    if (at == sampling->count || sample.graphics)
        sampling->samples[at] = sample;
    sampling->count += at == sampling->count;
    return VKW_OK;
}

static enum vkw_code compile_again(struct supervisor *supervisor, const struct job_request *request,
                                   struct result *result, struct vkw_error *err)
{
    (void)result;
    struct sample *sample = request->data;
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct vkw_bytes blob;
    struct build_request work;
    Vkw__WorkerReply *reply;
    VKW_TRY(vkw_blob_read(&reader, &sample->entry, &blob, err));
    VKW_TRY(build_request_from_store(&work, supervisor, request, VKW__BUILD__MODE__COMPILE, NULL,
                                     NULL, err));
    VKW_TRY(supervisor_call_twice(supervisor, &work.request, &reply, err));
    sample->same = vkw_bytes_equal(blob, VKW_FIELD(reply->blob));
    return VKW_OK;
}

static enum fit ask_driver(struct pool *pool, struct pack_set *old, const struct vkw_pack *pack,
                           const struct vkw_target *target)
{
    static const struct job_type type = {compile_again};
    struct vkw_target probed;
    if (!device_probe_find_cached(pool_probe(pool), &target->name, &probed))
        return FIT_UNKNOWN;
    /* Their bytes differ from run to run. */
    if (target->driver_id != VK_DRIVER_ID_MESA_RADV ||
        VK_API_VERSION_MAJOR(target->driver_version) >= FIRST_RADV_WITHOUT_NULL_DEVICE)
        return FIT_YES;
    struct sampling sampling = {pool_store(pool), pack};
    struct vkw_error err;
    struct task task = {0};
    enum fit fit = FIT_UNKNOWN;
    store_each_use(sampling.store, pack_set_app(old), consider, &sampling, &err);
    for (size_t i = 0; i < sampling.count && fit != FIT_NO; i++) {
        struct sample *sample = &sampling.samples[i];
        struct job_request request = {&type, target->name, sample->use, .set = old, .data = sample};
        if (pool_run(pool, &request, &task, &err) == VKW_OK)
            fit = sample->same ? FIT_YES : FIT_NO;
    }
    return fit;
}

static struct pack_set *find_old_set(struct app *app, const struct vkw_target *target)
{
    struct pack_set *old = *target->layout ? app->pack_sets : NULL;
    while (old && !vkw_hash_equal(pack_set_target(old), &target->base))
        old = pack_set_next(old);
    return old;
}

bool released_packs_exist(struct app *app, const struct vkw_target *target)
{
    return find_old_set(app, target);
}

void released_packs_adopt(struct pool *pool, struct pack_set *set, const struct vkw_target *target)
{
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    struct app *app = pack_set_app(set);
    struct pack_set *old = find_old_set(app, target);
    if (!old)
        return;
    struct store *store = pool_store(pool);
    pthread_mutex_lock(&turn);
    VKW_AUTO(pack_set_view) view = pack_set_view(old);
    for (const struct vkw_pack *pack = view.packs; pack < view.packs + view.count; pack++) {
        if (pack_set_has_refused(set, pack->id))
            continue;
        bool is_signed = !vkw_hash_equal(&pack->signer, &(struct vkw_hash){{0}});
        enum fit fit = is_signed ? ask_lists(old, store, target) : FIT_UNKNOWN;
        if (fit == FIT_UNKNOWN)
            fit = ask_driver(pool, old, pack, target);
        struct vkw_error err;
        if (fit == FIT_NO) {
            vkw_log(VKW_LOG_INFO, "%s: a pack that an earlier release wrote is not for %s",
                    app->name, target->device_name);
            pack_set_refuse(set, pack->id);
        } else if (fit == FIT_YES && pack_set_move(old, pack, set, &err)) {
            vkw_log(VKW_LOG_WARNING, "%s: %s", app->name, err.message);
        }
    }
    pthread_mutex_unlock(&turn);
}
