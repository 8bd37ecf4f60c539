/* Adding, merging, repairing and removing a pack set's packs. A replacement is durable before what
 * it replaces is removed, so a crash in between only leaves entries twice. */
#include <errno.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "daemon/store/sightings.h"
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

static enum vkw_code create_writer(struct pack_set *set, const struct vkw_hash *signer,
                                   struct vkw_pack_writer **writer, struct vkw_error *err)
{
    struct vkw_path folder = pack_set_folder(set);
    VKW_TRY(vkw_folder_make(folder.text, 0700, err));
    /* The first release's clients know a target only by its base. */
    struct vkw_target target;
    bool known = store_find_target(set->store, &set->target, &target);
    return vkw_pack_writer_create(folder.text, known ? &target.base : &set->target, signer, writer,
                                  err);
}

uint64_t pack_set_mark(void)
{
    struct timeval now;
    gettimeofday(&now, NULL);
    return (uint64_t)now.tv_sec * 1000000 + now.tv_usec;
}

/* The time, so that no client can hold an id from before the pack set was emptied and see it again.
 */
static uint64_t next_id(struct pack_set *set)
{
    /* Loading the pack set sets last_id. */
    struct pack_set_view loaded = pack_set_view(set);
    pack_set_view_finish(&loaded);
    pthread_mutex_lock(&set->loading);
    uint64_t id = VKW_MAX(set->last_id + 1, pack_set_mark());
    set->last_id = id;
    pthread_mutex_unlock(&set->loading);
    return id;
}

static enum vkw_code commit(struct pack_set *set, struct vkw_pack_writer *writer,
                            struct vkw_error *err)
{
    return vkw_pack_writer_commit(writer, pack_set_pack_path(set, next_id(set)).text, err);
}

enum vkw_code pack_set_begin_pack(struct pack_set *set, const struct vkw_hash *signer,
                                  uint64_t bytes, struct vkw_pack_writer **writer,
                                  struct vkw_error *err)
{
    struct store *store = set->store;
    VKW_TRY(store->events.reserve(store->events.context, set->app, bytes, err));
    if (!set->app->listed)
        VKW_TRY(store_save_app(store, set->app, VKW_SURVIVE_POWER_LOSS, err));
    return create_writer(set, signer, writer, err);
}

enum vkw_code pack_set_install(struct pack_set *set, struct vkw_pack_writer *writer,
                               struct vkw_error *err)
{
    /* The recipes and identifiers that go with the blobs must not be lost while the blobs last. */
    struct vkw_batch nothing = {0};
    VKW_TRY(vkw_db_write(set->store->db, &nothing, VKW_SURVIVE_POWER_LOSS, err));
    VKW_TRY(commit(set, writer, err));
    pack_set_reload(set);
    set->store->events.changed(set->store->events.context);
    return VKW_OK;
}

static void drop_staged(struct pack_set *set)
{
    vkw_pack_writer_destroy(set->writer);
    set->writer = NULL;
    vkw_map_finish(&set->staged_uses);
    vkw_map_finish(&set->staged_modules);
    vkw_buffer_finish(&set->staged_names);
    set->staged_count = set->staged_bytes = 0;
}

static void note_failure(struct pack_set *set, const struct vkw_error *err)
{
    set->failures++;
    set->failure = *err;
}

/* All together: written one by one between compiles, from cold caches, they cost ten times as much.
 */
static enum vkw_code install_staged(struct pack_set *set, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    const struct staged_name *names = (const void *)set->staged_names.data;
    for (size_t i = 0; i < VKW_LENGTH(set->staged_names, *names); i++)
        store_put_identifier(set->store, &batch, names[i].algorithm, &names[i].module,
                             &names[i].identifier, NULL);
    VKW_TRY(vkw_db_write(set->store->db, &batch, VKW_SURVIVE_KILL, err));
    /* Before the pack is there, which starts a merge, and after it, in case one was under way. */
    if (set->stages_copies)
        set->has_copies = true;
    VKW_TRY(pack_set_install(set, set->writer, err));
    if (set->stages_copies)
        set->has_copies = true;
    set->stages_copies = false;
    return VKW_OK;
}

enum vkw_code pack_set_flush(struct pack_set *set, struct vkw_error *err)
{
    pthread_mutex_lock(&set->staging);
    enum vkw_code code = set->writer ? install_staged(set, err) : VKW_OK;
    if (code)
        note_failure(set, err);
    drop_staged(set);
    pthread_mutex_unlock(&set->staging);
    return code;
}

uint64_t pack_set_failures(struct pack_set *set, struct vkw_error *last)
{
    pthread_mutex_lock(&set->staging);
    uint64_t failures = set->failures;
    if (last && failures)
        *last = set->failure;
    pthread_mutex_unlock(&set->staging);
    return failures;
}

/* Whatever other packs hold: a builder's can be withdrawn, and a merge drops the repeats. */
static enum vkw_code add_module(struct pack_set *set, const struct pack_set_item *item,
                                size_t index, struct vkw_error *err)
{
    struct staged_name name = {{0}, item->modules[index], item->identifiers[index]};
    bool added;
    bool *named = vkw_map_put(&set->staged_modules, &name.module, &added);
    if (named && !*named && item->algorithm) {
        *named = true;
        memcpy(name.algorithm, item->algorithm, sizeof name.algorithm);
        vkw_buffer_append(&set->staged_names, &name, sizeof name);
    }
    if (!named || set->staged_names.failed)
        return vkw_fail_memory(err);
    return added ? vkw_pack_add_identifier(set->writer, &name.module, &name.identifier, err)
                 : VKW_OK;
}

static bool shares_previous(const struct pack_set_item *items, size_t index)
{
    return index && items[index].blob.data == items[index - 1].blob.data &&
           items[index].blob.size == items[index - 1].blob.size;
}

static enum vkw_code add_item(struct pack_set *set, const struct pack_set_item *item,
                              struct vkw_variant variant, bool shares, struct vkw_error *err)
{
    if (!set->writer)
        VKW_TRY(create_writer(set, NULL, &set->writer, err));
    for (size_t i = 0; i < item->module_count; i++)
        VKW_TRY(add_module(set, item, i, err));
    const struct vkw_hash *recipe = &item->use.recipe;
    VKW_TRY(shares
                ? vkw_pack_share_blob(set->writer, recipe, variant, item->cost_us, err)
                : vkw_pack_add_blob(set->writer, recipe, variant, item->cost_us, item->blob, err));
    if (!vkw_map_put(&set->staged_uses, &item->use, NULL))
        return vkw_fail_memory(err);
    set->staged_count = set->staged_uses.count;
    set->staged_bytes = vkw_pack_writer_size(set->writer) + DISK_BLOCK;
    return VKW_OK;
}

enum vkw_code pack_set_stage(struct pack_set *set, const struct pack_set_item *item,
                             struct vkw_error *err)
{
    return pack_set_stage_all(set, item, 1, err);
}

enum vkw_code pack_set_stage_all(struct pack_set *set, const struct pack_set_item *items,
                                 size_t count, struct vkw_error *err)
{
    struct store *store = set->store;
    if (!set->app->listed)
        return vkw_fail(err, VKW_CANCELLED, "the app was purged");
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_variant *variants = VKW_ARENA_NEW(&arena, struct vkw_variant, count);
    if (!variants)
        return vkw_fail_memory(err);
    uint64_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        VKW_TRY(store_variant(store, &items[i].use.profile, &variants[i], err));
        bytes += ITEM_OVERHEAD + (shares_previous(items, i) ? 0 : items[i].blob.size);
    }
    VKW_TRY(store->events.reserve(store->events.context, set->app, bytes, err));

    pthread_mutex_lock(&set->staging);
    bool first = !set->writer;
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count && code == VKW_OK; i++) {
        code = add_item(set, &items[i], variants[i], shares_previous(items, i), err);
        set->stages_copies |= items[i].is_copy;
    }
    if (code) {
        note_failure(set, err);
        drop_staged(set);
    }
    bool full = set->writer && vkw_pack_writer_is_full(set->writer);
    pthread_mutex_unlock(&set->staging);
    if (first)
        store->events.changed(store->events.context);
    return full ? pack_set_flush(set, err) : code;
}

static enum vkw_code remove_packs(struct pack_set *set, const struct vkw_pack *packs, size_t count,
                                  struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count; i++) {
        struct vkw_path path = pack_set_pack_path(set, packs[i].id);
        if (unlink(path.text) != 0 && errno != ENOENT)
            code = vkw_fail_errno(err, "cannot remove %s", path.text);
    }
    if (count && code == VKW_OK)
        code = vkw_folder_sync(pack_set_folder(set).text, err);
    pack_set_reload(set);
    return code;
}

static void select_signer(struct pack_set_view view, const struct vkw_hash *signer,
                          struct vkw_buffer *packs)
{
    vkw_buffer_clear(packs);
    for (size_t i = 0; i < view.count; i++)
        if (!signer || vkw_hash_equal(&view.packs[i].signer, signer))
            vkw_buffer_append(packs, &view.packs[i], sizeof view.packs[i]);
}

#define PACKS_IN(buffer) ((struct vkw_pack *)(void *)(buffer).data)
#define COUNT_IN(buffer) ((buffer).size / sizeof(struct vkw_pack))

enum vkw_code pack_set_drop(struct pack_set *set, const struct vkw_hash *signer,
                            struct vkw_error *err)
{
    pthread_mutex_lock(&set->rewriting);
    if (!signer) {
        pthread_mutex_lock(&set->staging);
        drop_staged(set);
        pthread_mutex_unlock(&set->staging);
    }
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    VKW_AUTO(vkw_buffer) packs = {0};
    select_signer(view, signer, &packs);
    enum vkw_code code = packs.failed ? vkw_fail_memory(err)
                                      : remove_packs(set, PACKS_IN(packs), COUNT_IN(packs), err);
    pthread_mutex_unlock(&set->rewriting);
    return code;
}

/* Replaces packs of one signer with one that has all that is whole in them. */
static enum vkw_code rewrite(struct pack_set *set, const struct vkw_pack *packs, size_t count,
                             struct vkw_error *err)
{
    struct vkw_pack_writer *writer;
    VKW_TRY(create_writer(set, &packs[0].signer, &writer, err));
    enum vkw_code code = vkw_pack_add_packs(writer, packs, count, err);
    if (code == VKW_OK)
        code = commit(set, writer, err);
    vkw_pack_writer_destroy(writer);
    return code ? code : remove_packs(set, packs, count, err);
}

/* Leaves the pack as it is if it has none of them. */
static enum vkw_code leave_out(struct pack_set *set, const struct vkw_pack *pack,
                               const struct vkw_hash *name, struct vkw_variant variant,
                               struct vkw_pack_writer **writer, struct vkw_error *err)
{
    if (!*writer)
        VKW_TRY(create_writer(set, &pack->signer, writer, err));
    return vkw_pack_leave_out(*writer, name, variant, err);
}

static enum vkw_code remove_from(struct pack_set *set, const struct vkw_pack *pack,
                                 const struct pack_set_removal *removal, struct vkw_error *err)
{
    struct vkw_pack_writer *writer = NULL;
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < removal->use_count && code == VKW_OK; i++) {
        const struct vkw_pipeline_key *use = &removal->uses[i];
        struct vkw_variant variant = {vkw_load64(&use->profile)};
        struct vkw_blob_choices choices;
        vkw_packs_find_best_blob(pack, 1, &use->recipe, variant, &choices);
        if (choices.count && choices.entries[0].exact)
            code = leave_out(set, pack, &use->recipe, variant, &writer, err);
    }
    struct vkw_identifier identifier;
    for (size_t i = 0; i < removal->module_count && code == VKW_OK; i++)
        if (vkw_packs_find_identifier(pack, 1, &removal->modules[i], &identifier))
            code =
                leave_out(set, pack, &removal->modules[i], (struct vkw_variant){0}, &writer, err);
    if (!writer)
        return code;
    if (code == VKW_OK)
        code = vkw_pack_add_packs(writer, pack, 1, err);
    if (code == VKW_OK)
        code = commit(set, writer, err);
    vkw_pack_writer_destroy(writer);
    return code ? code : remove_packs(set, pack, 1, err);
}

enum vkw_code pack_set_remove(struct pack_set *set, const struct pack_set_removal *removal,
                              struct vkw_error *err)
{
    enum vkw_code code = pack_set_flush(set, err);
    pthread_mutex_lock(&set->rewriting);
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    for (size_t i = 0; i < view.count && code == VKW_OK; i++)
        code = remove_from(set, &view.packs[i], removal, err);
    pthread_mutex_unlock(&set->rewriting);
    return code;
}

static int smallest_first(const void *left, const void *right)
{
    const struct vkw_pack *a = left, *b = right;
    return (a->size > b->size) - (a->size < b->size);
}

/* The most of the smallest packs such that the largest of them is not much more than the rest: each
 * byte is then rewritten a logarithmic number of times. */
static size_t worth_merging(struct vkw_pack *packs, size_t count, bool has_copies)
{
    if (count <= UNMERGED_MAX && !has_copies)
        return 0;
    qsort(packs, count, sizeof *packs, smallest_first);
    /* A download comes as large packs. Writing a few of those again would save next to nothing. */
    if (count <= UNMERGED_LARGE_MAX && !has_copies)
        while (count && packs[count - 1].size >= LARGE_PACK)
            count--;
    if (count <= (has_copies ? 1 : UNMERGED_MAX))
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

static enum vkw_code scrub_packs(struct pack_set *set, const struct vkw_pack *packs, size_t count,
                                 bool repair, struct pack_set_health *health, struct vkw_error *err)
{
    for (size_t i = 0; i < count; i++) {
        const struct vkw_pack *pack = &packs[i];
        struct vkw_pack_health found = vkw_pack_scrub(pack);
        health->packs++;
        health->blobs += found.blobs;
        health->damaged += found.damaged;
        if (!found.damaged || !repair)
            continue;
        vkw_log(VKW_LOG_WARNING, "%s: dropping %ju damaged entries from a pack", set->app->name,
                (uintmax_t)found.damaged);
        VKW_TRY(rewrite(set, pack, 1, err));
        pack_set_count_loss(set, found.damaged);
    }
    return VKW_OK;
}

/* Does one merge if any is due. */
static enum vkw_code merge_once(struct pack_set *set, struct vkw_error *err)
{
    bool has_copies = atomic_exchange(&set->has_copies, false);
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    VKW_AUTO(vkw_buffer) packs = {0};
    for (size_t i = 0; i < view.count; i++) {
        select_signer(view, &view.packs[i].signer, &packs);
        size_t count = worth_merging(
            PACKS_IN(packs), COUNT_IN(packs),
            has_copies && vkw_hash_equal(&view.packs[i].signer, &(struct vkw_hash){{0}}));
        if (!count)
            continue;
        /* A merge would drop damage without a word. A repair counts it, and gets it replaced. */
        struct pack_set_health health = {0};
        VKW_TRY(scrub_packs(set, PACKS_IN(packs), count, true, &health, err));
        return health.damaged ? VKW_OK : rewrite(set, PACKS_IN(packs), count, err);
    }
    return VKW_OK;
}

enum vkw_code pack_set_merge(struct pack_set *set, struct vkw_error *err)
{
    enum vkw_code code = VKW_OK;
    while (code == VKW_OK && set->merged_generation != set->generation) {
        set->merged_generation = set->generation;
        pthread_mutex_lock(&set->rewriting);
        code = merge_once(set, err);
        pthread_mutex_unlock(&set->rewriting);
    }
    return code;
}

static enum vkw_code scrub(struct pack_set *set, uint64_t mark, bool repair,
                           struct pack_set_health *health, struct vkw_error *err)
{
    pthread_mutex_lock(&set->rewriting);
    if (repair && atomic_exchange(&set->suspect, false))
        mark = UINT64_MAX;
    /* A pack whose header or length is wrong holds nothing to save, and loading removes it. */
    uint64_t before = set->app->counters[VKW__COUNTER__DAMAGED];
    pack_set_reload(set);
    health->damaged += set->app->counters[VKW__COUNTER__DAMAGED] - before;
    VKW_AUTO(pack_set_view) view = pack_set_view(set);
    /* Ids run ahead of a clock that was set back, and then tell nothing. */
    size_t newer = 0;
    while (set->last_id <= pack_set_mark() && newer < view.count && view.packs[newer].id > mark)
        newer++;
    enum vkw_code code = newer == view.count ? VKW_OK
                                             : scrub_packs(set, view.packs + newer,
                                                           view.count - newer, repair, health, err);
    pthread_mutex_unlock(&set->rewriting);
    return code;
}

enum vkw_code pack_set_scrub(struct pack_set *set, bool repair, struct pack_set_health *health,
                             struct vkw_error *err)
{
    return scrub(set, UINT64_MAX, repair, health, err);
}

enum vkw_code pack_set_scrub_before(struct pack_set *set, uint64_t mark, struct vkw_error *err)
{
    return scrub(set, mark, true, &(struct pack_set_health){0}, err);
}
