#include "daemon/sync/state.h"

#define APP_PREFIX_SIZE 16
/* With the slot, in a byte before the kind. Slot 0 has no such byte. */
#define SLOT_MARK 0x80

struct cursor {
    uint64_t lineage;
    uint64_t position;
};

struct state_key state_key(const struct membership *membership, const struct app *app,
                           enum state_kind kind, const void *rest, size_t size)
{
    struct state_key key = {1, {app ? 'G' : 'F'}};
    if (app) {
        memcpy(key.data + key.size, &app->id, APP_PREFIX_SIZE);
        key.size += APP_PREFIX_SIZE;
    }
    if (membership && membership->slot)
        key.data[key.size++] = SLOT_MARK | membership->slot;
    key.data[key.size++] = (uint8_t)kind;
    if (size)
        memcpy(key.data + key.size, rest, size);
    key.size += size;
    return key;
}

struct state_key state_blob_key(const struct membership *membership, const struct app *app,
                                const struct vkw_hash *target, const struct vkw_pipeline_key *use)
{
    uint64_t checksum = vkw_checksum(use, sizeof *use, vkw_load64(target));
    return state_key(membership, app, STATE_BLOB, &checksum, sizeof checksum);
}

bool state_get(struct store *store, struct state_key key, void *value, size_t size)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    bool found =
        vkw_db_get(store_db(store), VKW_VIEW(key), &bytes, NULL) == VKW_OK && bytes.size == size;
    if (size && found)
        memcpy(value, bytes.data, size);
    else if (size)
        memset(value, 0, size);
    return found;
}

void state_put(struct vkw_batch *batch, struct state_key key, const void *value, size_t size)
{
    vkw_batch_put(batch, VKW_VIEW(key), VKW_BYTES(size ? value : "", size));
}

enum vkw_code state_set(struct store *store, struct state_key key, const void *value, size_t size,
                        enum vkw_durability durability, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    state_put(&batch, key, value, size);
    return vkw_db_write(store_db(store), &batch, durability, err);
}

struct note_removal {
    const struct membership *membership;
    char space;
    struct vkw_buffer key;
    struct vkw_batch batch;
};

static void note_removal_finish(struct note_removal *job)
{
    vkw_buffer_finish(&job->key);
    vkw_batch_finish(&job->batch);
}

static enum vkw_code forget_note(void *context, struct vkw_bytes key, struct vkw_bytes value,
                                 struct vkw_error *err)
{
    (void)value;
    struct note_removal *job = context;
    size_t at = job->space == 'G' ? APP_PREFIX_SIZE : 0;
    if (key.size <= at)
        return VKW_OK;
    uint8_t first = key.data[at], slot = first & SLOT_MARK ? first ^ SLOT_MARK : 0;
    if (first == STATE_MACHINE || first == STATE_PRIMED || slot != job->membership->slot)
        return VKW_OK;
    vkw_buffer_clear(&job->key);
    vkw_buffer_append(&job->key, &job->space, 1);
    vkw_buffer_append(&job->key, key.data, key.size);
    if (job->key.failed)
        return vkw_fail_memory(err);
    vkw_batch_delete(&job->batch, VKW_VIEW(job->key));
    if (job->batch.bytes < VKW_MIB)
        return VKW_OK;
    return vkw_db_write(store_db(job->membership->sync->setup.store), &job->batch, VKW_SURVIVE_KILL,
                        err);
}

enum vkw_code state_forget(const struct membership *membership, struct vkw_error *err)
{
    struct vkw_db *db = store_db(membership->sync->setup.store);
    VKW_AUTO(note_removal) job = {membership};
    for (const char *space = "GF"; (job.space = *space); space++)
        VKW_TRY(vkw_db_scan(db, VKW_BYTES(space, 1), forget_note, &job, err));
    return vkw_db_write(db, &job.batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code state_machine(struct store *store, uint8_t machine[VKW_HOLDER_SIZE],
                            struct vkw_error *err)
{
    struct state_key key = state_key(NULL, NULL, STATE_MACHINE, NULL, 0);
    if (state_get(store, key, machine, VKW_HOLDER_SIZE))
        return VKW_OK;
    VKW_TRY(vkw_random(machine, VKW_HOLDER_SIZE, err));
    return state_set(store, key, machine, VKW_HOLDER_SIZE, VKW_SURVIVE_KILL, err);
}

static uint64_t lineage_of(const struct remote_app *remote)
{
    const struct fleet_session *session = remote->session;
    const uint64_t numbers[] = {vkw_load64(&session->invite.keys.authority), remote->epoch,
                                remote->manifest->generation};
    return vkw_checksum(numbers, sizeof numbers, 0);
}

uint64_t cursor_get(const struct remote_app *remote, struct state_key key)
{
    struct cursor cursor;
    state_get(remote->session->store, key, &cursor, sizeof cursor);
    return cursor.lineage == lineage_of(remote) ? cursor.position : 0;
}

void cursor_put(const struct remote_app *remote, struct vkw_batch *batch, struct state_key key,
                uint64_t position)
{
    struct cursor cursor = {lineage_of(remote), position};
    state_put(batch, key, &cursor, sizeof cursor);
}

enum primed sync_primed(struct store *store, const struct app *app, const struct vkw_hash *target)
{
    uint8_t primed;
    state_get(store, state_key(NULL, app, STATE_PRIMED, target, sizeof *target), &primed, 1);
    return primed == PRIMED_FULLY || primed == PRIMED_OFFLINE ? primed : PRIMED_NOT;
}

enum vkw_code sync_set_primed(struct store *store, const struct app *app,
                              const struct vkw_hash *target, enum primed primed,
                              struct vkw_error *err)
{
    if (sync_primed(store, app, target) == primed)
        return VKW_OK;
    return state_set(store, state_key(NULL, app, STATE_PRIMED, target, sizeof *target),
                     &(uint8_t){(uint8_t)primed}, 1, VKW_SURVIVE_KILL, err);
}
