#include "fleet/server/leases.h"

struct lease_holder {
    uint64_t expires;
    struct vkw_buffer keys; /* into `taken` */
};

void leases_init(struct leases *leases)
{
    leases->holders = VKW_MAP(uint64_t, struct lease_holder);
    leases->taken = VKW_SET(uint64_t);
    leases->queues = VKW_MAP(uint64_t, struct work_queue);
}

void leases_finish(struct leases *leases)
{
    VKW_MAP_EACH (struct lease_holder, holder, &leases->holders)
        vkw_buffer_finish(&holder->keys);
    VKW_MAP_EACH (struct work_queue, queue, &leases->queues)
        vkw_buffer_finish(&queue->jobs);
    vkw_map_finish(&leases->holders);
    vkw_map_finish(&leases->taken);
    vkw_map_finish(&leases->queues);
}

void leases_release(struct leases *leases, uint64_t id)
{
    struct lease_holder *holder = vkw_map_get(&leases->holders, &id);
    if (!holder)
        return;
    for (size_t at = 0; at < holder->keys.size; at += sizeof(uint64_t))
        vkw_map_remove(&leases->taken, holder->keys.data + at);
    leases->releases += holder->keys.size > 0;
    vkw_buffer_finish(&holder->keys);
    vkw_map_remove(&leases->holders, &id);
}

void leases_expire(struct leases *leases, uint64_t now)
{
    VKW_AUTO(vkw_buffer) ids = {0};
    VKW_MAP_EACH (struct lease_holder, holder, &leases->holders)
        if (holder->expires <= now)
            vkw_buffer_append(&ids, vkw_map_key(&leases->holders, holder), sizeof(uint64_t));
    for (size_t at = 0; at < ids.size; at += sizeof(uint64_t))
        leases_release(leases, vkw_load64(ids.data + at));

    vkw_buffer_clear(&ids);
    VKW_MAP_EACH (struct work_queue, queue, &leases->queues) {
        if (queue->expires <= now) {
            vkw_buffer_finish(&queue->jobs);
            vkw_buffer_append(&ids, vkw_map_key(&leases->queues, queue), sizeof(uint64_t));
        }
    }
    for (size_t at = 0; at < ids.size; at += sizeof(uint64_t))
        vkw_map_remove(&leases->queues, ids.data + at);
}

enum vkw_code leases_renew(struct leases *leases, uint64_t id, uint64_t expires,
                           struct vkw_error *err)
{
    if (leases->holders.count >= LEASE_HOLDERS_MAX && !vkw_map_get(&leases->holders, &id))
        return vkw_fail(err, VKW_UNAVAILABLE, "%d builders are at work already", LEASE_HOLDERS_MAX);
    struct lease_holder *holder = vkw_map_put(&leases->holders, &id, NULL);
    if (!holder)
        return vkw_fail_memory(err);
    holder->expires = expires;
    return VKW_OK;
}

bool leases_take(struct leases *leases, uint64_t id, uint64_t key)
{
    struct lease_holder *holder = vkw_map_get(&leases->holders, &id);
    vkw_buffer_append(&holder->keys, &key, sizeof key);
    return !holder->keys.failed && vkw_map_put(&leases->taken, &key, NULL);
}

bool leases_is_taken(const struct leases *leases, uint64_t key)
{
    return vkw_map_get(&leases->taken, &key);
}
