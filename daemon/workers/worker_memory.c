#include "daemon/workers/worker_memory.h"

#include "lib/util/message.h"

#define BYTES_MAX (8 * VKW_MIB)
#define COUNT_MAX 1024
/* The ids of groups count up from 1. */
#define STORED_ID (1ULL << 63)

void worker_memory_init(struct worker_memory *memory)
{
    *memory = (struct worker_memory){.parts = VKW_SET(struct vkw_hash),
                                     .caches = VKW_MAP(uint64_t, struct vkw_bytes)};
}

void worker_memory_clear(struct worker_memory *memory)
{
    vkw_map_finish(&memory->parts);
    vkw_map_finish(&memory->caches);
    vkw_arena_finish(&memory->blobs);
    worker_memory_init(memory);
}

bool worker_memory_resume(struct worker_memory *memory, const struct pack_set *set)
{
    if (!memory->confirmed || set != memory->set || memory->bytes > BYTES_MAX ||
        memory->parts.count + memory->caches.count > COUNT_MAX)
        worker_memory_clear(memory);
    bool resumes = memory->confirmed;
    memory->set = set;
    memory->confirmed = false;
    return resumes;
}

enum vkw_code worker_memory_send(struct worker_memory *memory, uint64_t id, struct vkw_bytes blob,
                                 Vkw__Build *build, struct vkw_arena *arena, struct vkw_error *err)
{
    if (vkw_map_get(&memory->caches, &id))
        return VKW_OK;
    Vkw__Cache *cache = vkw_message_create(&vkw__cache__descriptor, arena);
    struct vkw_bytes copy = {vkw_arena_copy(&memory->blobs, blob.data, blob.size), blob.size};
    struct vkw_bytes *known = cache && copy.data ? vkw_map_put(&memory->caches, &id, NULL) : NULL;
    if (!known)
        return vkw_fail_memory(err);
    *known = copy;
    memory->bytes += blob.size;
    cache->id = id;
    cache->blob = vkw_binary(copy);
    VKW_PUSH(arena, build, caches, cache);
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code worker_memory_send_stored(struct worker_memory *memory,
                                        const struct vkw_blob_entry *entry, Vkw__Build *build,
                                        struct vkw_arena *arena, uint64_t *id,
                                        struct vkw_error *err)
{
    /* With the signer, so that no builder's blob can pass for another's, or for one of ours. */
    const uint64_t name[] = {entry->checksum, entry->size, vkw_load64(&entry->pack->signer)};
    struct vkw_hash hash = vkw_hash_of(VKW_BYTES(name, sizeof name));
    *id = vkw_load64(&hash) | STORED_ID;
    if (vkw_map_get(&memory->caches, id))
        return VKW_OK;
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct vkw_bytes blob;
    VKW_TRY(vkw_blob_read(&reader, entry, &blob, err));
    return worker_memory_send(memory, *id, blob, build, arena, err);
}

void worker_memory_update(struct worker_memory *memory, const Vkw__Build *build,
                          const Vkw__WorkerReply *reply)
{
    memory->confirmed = reply->keeps;
    /* The pipeline itself is last. If the worker has kept that too, it finds it by its name. */
    for (size_t i = 0; i + 1 < build->n_parts; i++) {
        const Vkw__Part *part = build->parts[i];
        bool added = false;
        if (part->object.len && vkw_map_put(&memory->parts, part->name.data, &added) && added)
            memory->bytes += part->object.len;
    }
}
