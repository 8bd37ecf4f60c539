#include "client/core/pack_cache.h"

#include <stdlib.h>
#include <unistd.h>

#define ROUNDS_MAX 16

static struct vkw_pack *packs_in(const struct vkw_buffer *list)
{
    return (struct vkw_pack *)list->data;
}

static size_t count_in(const struct vkw_buffer *list)
{
    return list->size / sizeof(struct vkw_pack);
}

static const struct vkw_pack *find_id(const struct vkw_buffer *list, uint64_t id)
{
    for (size_t i = 0; i < count_in(list); i++)
        if (packs_in(list)[i].id == id)
            return &packs_in(list)[i];
    return NULL;
}

static bool has_fd(const struct vkw_buffer *list, int fd)
{
    for (size_t i = 0; i < count_in(list); i++)
        if (packs_in(list)[i].fd == fd)
            return true;
    return false;
}

static void close_pack(const struct vkw_pack *pack)
{
    close(pack->fd);
    free(pack->index);
}

/* Before anybody else can see the list. */
static void load_indexes(const struct vkw_buffer *list)
{
    for (;;) {
        uint64_t loaded = 0;
        struct vkw_pack *next = NULL;
        for (size_t i = 0; i < count_in(list); i++) {
            struct vkw_pack *pack = &packs_in(list)[i];
            if (pack->index)
                loaded += vkw_pack_index_size(pack);
            else if (!next || pack->slot_count < next->slot_count)
                next = pack;
        }
        if (!next || loaded + vkw_pack_index_size(next) > PACK_CACHE_INDEX_BYTES)
            return;
        vkw_pack_load_index(next);
        if (!next->index)
            return;
    }
}

static void forget_readers(void *cache)
{
    pthread_rwlock_init(&((struct pack_cache *)cache)->lock, NULL);
}

void pack_cache_init(struct pack_cache *cache)
{
    *cache = (struct pack_cache){.lock = PTHREAD_RWLOCK_INITIALIZER};
    fork_mutex_init(&cache->mutex, forget_readers, cache);
}

void pack_cache_finish(struct pack_cache *cache)
{
    for (size_t i = 0; i < count_in(&cache->packs); i++)
        close_pack(&packs_in(&cache->packs)[i]);
    vkw_buffer_finish(&cache->packs);
    fork_mutex_finish(&cache->mutex);
    pthread_rwlock_destroy(&cache->lock);
}

/* A pack that is refused stays in `held` with no descriptor, so that it is not sent again. */
static void take_attached(struct daemon_connection *connection, const Vkw__Packs *packs,
                          const struct vkw_hash *target, struct vkw_buffer *held, uint64_t *damaged)
{
    for (size_t i = 0; i < VKW_MIN(packs->n_attached, VKW_CHANNEL_FDS_MAX); i++) {
        int fd = vkw_channel_take_fd(&connection->client.channel);
        struct vkw_pack pack;
        struct vkw_hash own;
        enum vkw_code code = fd < 0 ? VKW_LIMIT : vkw_pack_open(fd, target, &pack, NULL);
        if (code == VKW_CORRUPT && vkw_hash_from(&own, VKW_FIELD(packs->private_target)))
            code = vkw_pack_open(fd, &own, &pack, NULL);
        *damaged += code == VKW_CORRUPT;
        if (code || count_in(held) >= PACK_CACHE_PACKS_MAX)
            pack = (struct vkw_pack){.fd = -1};
        pack.id = packs->attached[i];
        vkw_buffer_append(held, &pack, sizeof pack);
        if (fd >= 0 && (pack.fd < 0 || held->failed))
            close(fd);
    }
}

/* Adds all that is attached to `held`, and leaves those of them that are current in `current`. */
static enum vkw_code gather(struct pack_cache *cache, struct daemon_connection *connection,
                            const struct vkw_hash *target, struct vkw_buffer *held,
                            struct vkw_buffer *current, uint64_t *damaged, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    bool whole = false;
    for (int round = 0; round < ROUNDS_MAX && !whole; round++) {
        Vkw__OpenPacks open = VKW__OPEN_PACKS__INIT;
        for (size_t i = 0; i < count_in(held); i++)
            VKW_PUSH(&arena, &open, held, packs_in(held)[i].id);
        Vkw__Reply *reply;
        VKW_TRY(connection_call(connection, CONNECTION_REQUEST(OPEN_PACKS, open_packs, &open),
                                VKW__REPLY__BODY_PACKS, &reply, err));
        const Vkw__Packs *packs = reply->packs;
        take_attached(connection, packs, target, held, damaged);
        cache->disabled = packs->disabled;
        cache->takes_blobs = packs->takes_blobs;
        cache->needs_workers = packs->needs_workers;
        cache->has_recipes = packs->has_recipes;

        whole = true;
        vkw_buffer_clear(current);
        for (size_t i = 0; i < VKW_MIN(packs->n_current, VKW_BATCH_MAX); i++) {
            const struct vkw_pack *pack = find_id(held, packs->current[i]);
            whole &= pack || !packs->n_attached;
            if (pack && pack->fd >= 0 && !has_fd(current, pack->fd))
                vkw_buffer_append(current, pack, sizeof *pack);
        }
    }
    return current->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code pack_cache_refresh(struct pack_cache *cache, struct daemon_connection *connection,
                                 const struct vkw_hash *target, bool afresh, uint64_t *damaged,
                                 struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) held = {0};
    VKW_AUTO(vkw_buffer) other = {0};
    if (!afresh && cache->packs.size)
        vkw_buffer_append(&held, cache->packs.data, cache->packs.size);
    size_t old_count = count_in(&held);
    enum vkw_code code = gather(cache, connection, target, &held, &other, damaged, err);
    if (code == VKW_OK) {
        load_indexes(&other);
        fork_mutex_lock(&cache->mutex);
        pthread_rwlock_wrlock(&cache->lock);
        struct vkw_buffer before = cache->packs;
        cache->packs = other;
        other = before;
        pthread_rwlock_unlock(&cache->lock);
        fork_mutex_unlock(&cache->mutex);
        for (size_t i = 0; i < count_in(&other); i++)
            if (!has_fd(&cache->packs, packs_in(&other)[i].fd))
                close_pack(&packs_in(&other)[i]);
    }
    for (size_t i = old_count; i < count_in(&held); i++)
        if (packs_in(&held)[i].fd >= 0 && !has_fd(&cache->packs, packs_in(&held)[i].fd))
            close(packs_in(&held)[i].fd);
    return code;
}

struct blob_candidate pack_cache_find_blob(struct pack_cache *cache, const struct vkw_hash *recipe,
                                           struct vkw_variant variant, size_t rank,
                                           struct vkw_blob_reader *reader)
{
    struct vkw_blob_choices choices;
    pthread_rwlock_rdlock(&cache->lock);
    const struct vkw_pack *packs = packs_in(&cache->packs);
    bool unsearched = false;
    if (rank == 0)
        unsearched =
            vkw_packs_find_best_blob(packs, count_in(&cache->packs), recipe, variant, &choices);
    else
        vkw_packs_find_blobs(packs, count_in(&cache->packs), recipe, variant, &choices);
    struct blob_candidate candidate = {.more = unsearched || rank + 1 < choices.count,
                                       .damaged = choices.damaged};
    if (rank < choices.count) {
        const struct vkw_blob_entry *entry = &choices.entries[rank];
        candidate.cost_us = entry->cost_us;
        candidate.exact = entry->exact;
        candidate.id = (struct blob_id){entry->checksum, entry->stored_size, entry->size};
        candidate.damaged |=
            reader && vkw_blob_read(reader, entry, &candidate.blob, NULL) == VKW_CORRUPT;
    }
    pthread_rwlock_unlock(&cache->lock);
    return candidate;
}

bool pack_cache_find_module(struct pack_cache *cache, const struct vkw_identifier *identifier,
                            struct vkw_hash *module)
{
    pthread_rwlock_rdlock(&cache->lock);
    bool found =
        vkw_packs_find_module(packs_in(&cache->packs), count_in(&cache->packs), identifier, module);
    pthread_rwlock_unlock(&cache->lock);
    return found;
}

bool pack_cache_find_identifier(struct pack_cache *cache, const struct vkw_hash *module,
                                struct vkw_identifier *identifier)
{
    pthread_rwlock_rdlock(&cache->lock);
    bool found = vkw_packs_find_identifier(packs_in(&cache->packs), count_in(&cache->packs), module,
                                           identifier);
    pthread_rwlock_unlock(&cache->lock);
    return found;
}
