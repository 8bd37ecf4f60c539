/* Adding, merging, repairing and removing a shelf's packs. A replacement is durable before what it
 * replaces is removed, so a crash in between only leaves entries twice. */
#include <errno.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "lib/util/log.h"

#define UNMERGED_MAX 4
#define UNMERGED_LARGE_MAX 12
#define SMALL_PACK VKW_MIB
#define LARGE_PACK (64 * VKW_MIB)
#define MERGED_MAX (2048ULL * VKW_MIB)
#define MERGE_WIDTH 256
#define ITEM_OVERHEAD 512
#define DISK_BLOCK 4096

struct staged_name {
    uint8_t algorithm[VKW_UUID_SIZE];
    struct vkw_hash module;
    struct vkw_identifier identifier;
};

static enum vkw_code create_writer(struct shelf *shelf, const struct vkw_hash *signer,
                                   struct vkw_pack_writer **writer, struct vkw_error *err)
{
    struct vkw_path folder = shelf_folder(shelf);
    VKW_TRY(vkw_folder_make(folder.text, 0700, err));
    return vkw_pack_writer_create(folder.text, &shelf->target, signer, writer, err);
}

uint64_t shelf_mark(void)
{
    struct timeval now;
    gettimeofday(&now, NULL);
    return (uint64_t)now.tv_sec * 1000000 + now.tv_usec;
}

/* The time, so that no client can hold an id from before the shelf was emptied and see it again. */
static uint64_t next_id(struct shelf *shelf)
{
    /* Loading the shelf sets last_id. */
    struct shelf_view loaded = shelf_view(shelf);
    shelf_view_finish(&loaded);
    pthread_mutex_lock(&shelf->loading);
    uint64_t id = VKW_MAX(shelf->last_id + 1, shelf_mark());
    shelf->last_id = id;
    pthread_mutex_unlock(&shelf->loading);
    return id;
}

static enum vkw_code commit(struct shelf *shelf, struct vkw_pack_writer *writer,
                            struct vkw_error *err)
{
    return vkw_pack_writer_commit(writer, shelf_pack_path(shelf, next_id(shelf)).text, err);
}

enum vkw_code shelf_begin_pack(struct shelf *shelf, const struct vkw_hash *signer, uint64_t bytes,
                               struct vkw_pack_writer **writer, struct vkw_error *err)
{
    struct store *store = shelf->store;
    VKW_TRY(store->events.reserve(store->events.context, shelf->app, bytes, err));
    if (!shelf->app->listed)
        VKW_TRY(store_save_app(store, shelf->app, VKW_SURVIVE_POWER_LOSS, err));
    return create_writer(shelf, signer, writer, err);
}

enum vkw_code shelf_install(struct shelf *shelf, struct vkw_pack_writer *writer,
                            struct vkw_error *err)
{
    /* The recipes and identifiers that go with the blobs must not be lost while the blobs last. */
    struct vkw_batch nothing = {0};
    VKW_TRY(vkw_db_write(shelf->store->db, &nothing, VKW_SURVIVE_POWER_LOSS, err));
    VKW_TRY(commit(shelf, writer, err));
    shelf_reload(shelf);
    shelf->store->events.changed(shelf->store->events.context);
    return VKW_OK;
}

static void drop_staged(struct shelf *shelf)
{
    vkw_pack_writer_destroy(shelf->writer);
    shelf->writer = NULL;
    vkw_map_finish(&shelf->staged_uses);
    vkw_map_finish(&shelf->staged_modules);
    vkw_buffer_finish(&shelf->staged_names);
    shelf->staged_count = shelf->staged_bytes = 0;
}

static void note_failure(struct shelf *shelf, const struct vkw_error *err)
{
    shelf->failures++;
    shelf->failure = *err;
}

/* All together: written one by one between compiles, from cold caches, they cost ten times as much.
 */
static enum vkw_code install_staged(struct shelf *shelf, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    const struct staged_name *names = (const void *)shelf->staged_names.data;
    for (size_t i = 0; i < shelf->staged_names.size / sizeof *names; i++)
        store_put_identifier(shelf->store, &batch, names[i].algorithm, &names[i].module,
                             &names[i].identifier, NULL);
    VKW_TRY(vkw_db_write(shelf->store->db, &batch, VKW_SURVIVE_KILL, err));
    return shelf_install(shelf, shelf->writer, err);
}

enum vkw_code shelf_seal(struct shelf *shelf, struct vkw_error *err)
{
    pthread_mutex_lock(&shelf->staging);
    enum vkw_code code = shelf->writer ? install_staged(shelf, err) : VKW_OK;
    if (code)
        note_failure(shelf, err);
    drop_staged(shelf);
    pthread_mutex_unlock(&shelf->staging);
    return code;
}

uint64_t shelf_failures(struct shelf *shelf, struct vkw_error *last)
{
    pthread_mutex_lock(&shelf->staging);
    uint64_t failures = shelf->failures;
    if (last && failures)
        *last = shelf->failure;
    pthread_mutex_unlock(&shelf->staging);
    return failures;
}

/* Whatever other packs hold: a builder's can be withdrawn, and a merge drops the repeats. */
static enum vkw_code add_module(struct shelf *shelf, const struct shelf_item *item, size_t index,
                                struct vkw_error *err)
{
    struct staged_name name = {{0}, item->modules[index], item->identifiers[index]};
    bool added;
    bool *named = vkw_map_put(&shelf->staged_modules, &name.module, &added);
    if (named && !*named && item->algorithm) {
        *named = true;
        memcpy(name.algorithm, item->algorithm, sizeof name.algorithm);
        vkw_buffer_append(&shelf->staged_names, &name, sizeof name);
    }
    if (!named || shelf->staged_names.failed)
        return vkw_fail_memory(err);
    return added ? vkw_pack_add_identifier(shelf->writer, &name.module, &name.identifier, err)
                 : VKW_OK;
}

static enum vkw_code add_item(struct shelf *shelf, const struct shelf_item *item,
                              struct vkw_variant variant, struct vkw_error *err)
{
    if (!shelf->writer)
        VKW_TRY(create_writer(shelf, NULL, &shelf->writer, err));
    for (size_t i = 0; i < item->module_count; i++)
        VKW_TRY(add_module(shelf, item, i, err));
    VKW_TRY(vkw_pack_add_blob(shelf->writer, &item->use.recipe, variant, item->cost_us, item->blob,
                              err));
    if (!vkw_map_put(&shelf->staged_uses, &item->use, NULL))
        return vkw_fail_memory(err);
    shelf->staged_count = shelf->staged_uses.count;
    shelf->staged_bytes = vkw_pack_writer_size(shelf->writer) + DISK_BLOCK;
    return VKW_OK;
}

enum vkw_code shelf_stage(struct shelf *shelf, const struct shelf_item *item, struct vkw_error *err)
{
    struct store *store = shelf->store;
    if (!shelf->app->listed)
        return vkw_fail(err, VKW_CANCELLED, "the app was purged");
    struct vkw_variant variant;
    VKW_TRY(store_variant(store, &item->use.profile, &variant, err));
    VKW_TRY(store->events.reserve(store->events.context, shelf->app,
                                  item->blob.size + ITEM_OVERHEAD, err));

    pthread_mutex_lock(&shelf->staging);
    bool first = !shelf->writer;
    enum vkw_code code = add_item(shelf, item, variant, err);
    if (code) {
        note_failure(shelf, err);
        drop_staged(shelf);
    }
    bool full = shelf->writer && vkw_pack_writer_is_full(shelf->writer);
    pthread_mutex_unlock(&shelf->staging);
    if (first)
        store->events.changed(store->events.context);
    return full ? shelf_seal(shelf, err) : code;
}

static enum vkw_code remove_packs(struct shelf *shelf, const struct vkw_pack *packs, size_t count,
                                  struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count; i++) {
        struct vkw_path path = shelf_pack_path(shelf, packs[i].id);
        if (unlink(path.text) != 0 && errno != ENOENT)
            code = vkw_fail_errno(err, "cannot remove %s", path.text);
    }
    if (count && code == VKW_OK)
        code = vkw_folder_sync(shelf_folder(shelf).text, err);
    shelf_reload(shelf);
    return code;
}

static void select_signer(struct shelf_view view, const struct vkw_hash *signer,
                          struct vkw_buffer *packs)
{
    vkw_buffer_clear(packs);
    for (size_t i = 0; i < view.count; i++)
        if (!signer || vkw_hash_equal(&view.packs[i].signer, signer))
            vkw_buffer_append(packs, &view.packs[i], sizeof view.packs[i]);
}

#define PACKS_IN(buffer) ((struct vkw_pack *)(void *)(buffer).data)
#define COUNT_IN(buffer) ((buffer).size / sizeof(struct vkw_pack))

enum vkw_code shelf_drop(struct shelf *shelf, const struct vkw_hash *signer, struct vkw_error *err)
{
    pthread_mutex_lock(&shelf->rewriting);
    if (!signer) {
        pthread_mutex_lock(&shelf->staging);
        drop_staged(shelf);
        pthread_mutex_unlock(&shelf->staging);
    }
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    VKW_AUTO(vkw_buffer) packs = {0};
    select_signer(view, signer, &packs);
    enum vkw_code code = packs.failed ? vkw_fail_memory(err)
                                      : remove_packs(shelf, PACKS_IN(packs), COUNT_IN(packs), err);
    pthread_mutex_unlock(&shelf->rewriting);
    return code;
}

/* Replaces packs of one signer with one that has all that is whole in them. */
static enum vkw_code rewrite(struct shelf *shelf, const struct vkw_pack *packs, size_t count,
                             struct vkw_error *err)
{
    struct vkw_pack_writer *writer;
    VKW_TRY(create_writer(shelf, &packs[0].signer, &writer, err));
    enum vkw_code code = vkw_pack_add_packs(writer, packs, count, err);
    if (code == VKW_OK)
        code = commit(shelf, writer, err);
    vkw_pack_writer_destroy(writer);
    return code ? code : remove_packs(shelf, packs, count, err);
}

static int smallest_first(const void *left, const void *right)
{
    const struct vkw_pack *a = left, *b = right;
    return (a->size > b->size) - (a->size < b->size);
}

/* The most of the smallest packs such that the largest of them is not much more than the rest: each
 * byte is then rewritten a logarithmic number of times. */
static size_t worth_merging(struct vkw_pack *packs, size_t count)
{
    if (count <= UNMERGED_MAX)
        return 0;
    qsort(packs, count, sizeof *packs, smallest_first);
    /* A download comes as large packs. Writing a few of those again would save next to nothing. */
    if (count <= UNMERGED_LARGE_MAX)
        while (count && packs[count - 1].size >= LARGE_PACK)
            count--;
    if (count <= UNMERGED_MAX)
        return 0;
    size_t chosen = 0;
    uint64_t sum = packs[0].size;
    for (size_t i = 1; i < VKW_MIN(count, MERGE_WIDTH) && sum + packs[i].size <= MERGED_MAX; i++) {
        if (packs[i].size <= VKW_MAX(2 * sum, SMALL_PACK))
            chosen = i + 1;
        sum += packs[i].size;
    }
    return chosen;
}

static enum vkw_code scrub_packs(struct shelf *shelf, const struct vkw_pack *packs, size_t count,
                                 bool repair, struct shelf_health *health, struct vkw_error *err)
{
    for (size_t i = 0; i < count; i++) {
        const struct vkw_pack *pack = &packs[i];
        struct vkw_pack_health found = vkw_pack_scrub(pack);
        health->packs++;
        health->blobs += found.blobs;
        health->damaged += found.damaged;
        if (!found.damaged || !repair)
            continue;
        vkw_log(VKW_LOG_WARNING, "%s: dropping %ju damaged entries from a pack", shelf->app->name,
                (uintmax_t)found.damaged);
        VKW_TRY(rewrite(shelf, pack, 1, err));
        shelf_count_loss(shelf, found.damaged);
    }
    return VKW_OK;
}

/* Does one merge if any is due. */
static enum vkw_code merge_once(struct shelf *shelf, struct vkw_error *err)
{
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    VKW_AUTO(vkw_buffer) packs = {0};
    for (size_t i = 0; i < view.count; i++) {
        select_signer(view, &view.packs[i].signer, &packs);
        size_t count = worth_merging(PACKS_IN(packs), COUNT_IN(packs));
        if (!count)
            continue;
        /* A merge would drop damage without a word. A repair counts it, and gets it healed. */
        struct shelf_health health = {0};
        VKW_TRY(scrub_packs(shelf, PACKS_IN(packs), count, true, &health, err));
        return health.damaged ? VKW_OK : rewrite(shelf, PACKS_IN(packs), count, err);
    }
    return VKW_OK;
}

enum vkw_code shelf_merge(struct shelf *shelf, struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    while (code == VKW_OK && shelf->merged_generation != shelf->generation) {
        shelf->merged_generation = shelf->generation;
        pthread_mutex_lock(&shelf->rewriting);
        code = merge_once(shelf, err);
        pthread_mutex_unlock(&shelf->rewriting);
    }
    return code;
}

static enum vkw_code scrub(struct shelf *shelf, uint64_t mark, bool repair,
                           struct shelf_health *health, struct vkw_error *err)
{
    pthread_mutex_lock(&shelf->rewriting);
    if (repair && atomic_exchange(&shelf->suspect, false))
        mark = UINT64_MAX;
    /* A pack whose header or length is wrong holds nothing to save, and loading removes it. */
    uint64_t before = shelf->app->counters[VKW__COUNTER__DAMAGED];
    shelf_reload(shelf);
    health->damaged += shelf->app->counters[VKW__COUNTER__DAMAGED] - before;
    VKW_AUTO(shelf_view) view = shelf_view(shelf);
    /* Ids run ahead of a clock that was set back, and then tell nothing. */
    size_t newer = 0;
    while (shelf->last_id <= shelf_mark() && newer < view.count && view.packs[newer].id > mark)
        newer++;
    enum vkw_code code = newer == view.count ? VKW_OK
                                             : scrub_packs(shelf, view.packs + newer,
                                                           view.count - newer, repair, health, err);
    pthread_mutex_unlock(&shelf->rewriting);
    return code;
}

enum vkw_code shelf_scrub(struct shelf *shelf, bool repair, struct shelf_health *health,
                          struct vkw_error *err)
{
    return scrub(shelf, UINT64_MAX, repair, health, err);
}

enum vkw_code shelf_scrub_before(struct shelf *shelf, uint64_t mark, struct vkw_error *err)
{
    return scrub(shelf, mark, true, &(struct shelf_health){0}, err);
}
