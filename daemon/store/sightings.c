#include "daemon/store/sightings.h"

#include <stdlib.h>

#include "daemon/store/internal.h"
#include "proto/store.pb-c.h"

/* The newest sighting is not written again more often than this. */
#define REFRESH_US (3600 * 1000000ULL)

static struct key key_of(const struct app *app, const struct sighting *sighting)
{
    const struct vkw_target *target = &sighting->target;
    uint64_t device = vkw_checksum(target->architecture, strlen(target->architecture),
                                   (uint64_t)target->vendor_id << 32 | target->device_id);
    return key_make(KEY_SIGHTING, app, &sighting->profile, VKW_HASH_SIZE, &device, sizeof device);
}

static enum vkw_code load(void *out, struct vkw_bytes key, struct vkw_bytes value,
                          struct vkw_error *err)
{
    (void)err;
    VKW_AUTO(vkw_arena) arena = {0};
    const Vkw__TargetRecord *record =
        vkw_message_unpack(&vkw__target_record__descriptor, value, &arena);
    struct sighting sighting;
    if (!record || key.size < VKW_HASH_SIZE ||
        vkw_target_parse(record->target, &sighting.target, NULL))
        return VKW_OK;
    memcpy(&sighting.profile, key.data, VKW_HASH_SIZE);
    sighting.time_us = record->time_us;
    sighting.local = record->local;
    vkw_buffer_append(out, &sighting, sizeof sighting);
    return VKW_OK;
}

static int newest_first(const void *left, const void *right)
{
    const struct sighting *a = left, *b = right;
    return (a->time_us < b->time_us) - (a->time_us > b->time_us);
}

enum vkw_code store_sightings(struct store *store, const struct app *app, struct vkw_buffer *out,
                              struct vkw_error *err)
{
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_SIGHTING, app), load, out, err));
    if (out->failed)
        return vkw_fail_memory(err);
    if (out->size)
        qsort(out->data, VKW_LENGTH(*out, struct sighting), sizeof(struct sighting), newest_first);
    return VKW_OK;
}

static enum vkw_code write_record(struct store *store, struct vkw_batch *batch,
                                  struct vkw_bytes key, const struct sighting *sighting,
                                  struct vkw_error *err)
{
    Vkw__Target target = vkw_target_message(&sighting->target);
    Vkw__TargetRecord record = VKW__TARGET_RECORD__INIT;
    record.target = &target;
    record.time_us = sighting->time_us;
    record.local = sighting->local;
    VKW_AUTO(vkw_buffer) value = {0};
    vkw_message_pack(&record, &value);
    if (value.failed)
        return vkw_fail_memory(err);
    vkw_batch_put(batch, key, VKW_VIEW(value));
    return vkw_db_write(store->db, batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code store_add_sighting(struct store *store, const struct app *app,
                                 const struct sighting *sighting, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) list = {0};
    VKW_AUTO(vkw_batch) batch = {0};
    VKW_TRY(store_sightings(store, app, &list, err));
    const struct sighting *known = (const void *)list.data;
    struct sighting made = *sighting;
    made.time_us = pack_set_mark();
    for (size_t i = 0; i < VKW_LENGTH(list, *known); i++) {
        if (vkw_hash_equal(&known[i].profile, &made.profile) &&
            vkw_hash_equal(&known[i].target.name, &made.target.name)) {
            made.local |= known[i].local;
            if (!i && made.local == known->local && made.time_us - known->time_us < REFRESH_US)
                return VKW_OK;
        }
        if (i + 1 >= SIGHTINGS_MAX)
            vkw_batch_delete(&batch, key_view((struct key[]){key_of(app, &known[i])}));
    }
    struct key key = key_of(app, &made);
    return write_record(store, &batch, key_view(&key), &made, err);
}

enum vkw_code store_set_sighting_local(struct store *store, const struct app *app,
                                       const struct sighting *sighting, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    struct sighting made = *sighting;
    made.local = true;
    struct key key = key_of(app, &made);
    return write_record(store, &batch, key_view(&key), &made, err);
}

enum vkw_code store_note_target(struct store *store, const struct vkw_target *target,
                                struct vkw_error *err)
{
    struct vkw_bytes key = KEY_OF(KEY_TARGET, NULL, &target->name);
    if (vkw_db_get(store->db, key, NULL, NULL) == VKW_OK)
        return VKW_OK;
    VKW_AUTO(vkw_batch) batch = {0};
    return write_record(store, &batch, key, &(struct sighting){.target = *target}, err);
}

bool store_find_target(struct store *store, const struct vkw_hash *name, struct vkw_target *target)
{
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    if (vkw_db_get(store->db, KEY_OF(KEY_TARGET, NULL, name), &value, NULL))
        return false;
    const Vkw__TargetRecord *record =
        vkw_message_unpack(&vkw__target_record__descriptor, VKW_VIEW(value), &arena);
    return record && vkw_target_parse(record->target, target, NULL) == VKW_OK;
}
