#include "daemon/store/internal.h"
#include "lib/recipe/schema.h"
#include "proto/store.pb-c.h"

#define QUOTE(text) #text
#define TEXT_OF(macro) QUOTE(macro)
#define THIS_BUILD VKW_VERSION "+" TEXT_OF(VK_HEADER_VERSION)

static atomic_bool *hint_for(struct store *store, const void *recipe)
{
    return &store->compile_status_hints[vkw_load64(recipe) % COMPILE_STATUS_HINTS];
}

static enum vkw_code note_hint(void *store, struct vkw_bytes key, struct vkw_bytes value,
                               struct vkw_error *err)
{
    (void)value, (void)err;
    if (key.size == 2 * sizeof(struct vkw_hash))
        *hint_for(store, key.data + sizeof(struct vkw_hash)) = true;
    return VKW_OK;
}

void compile_statuses_load(struct store *store)
{
    struct vkw_error err;
    if (vkw_db_scan(store->db, KEY_PREFIX(KEY_COMPILE_STATUS, NULL), note_hint, store, &err))
        for (size_t i = 0; i < COMPILE_STATUS_HINTS; i++)
            store->compile_status_hints[i] = true;
}

bool store_find_compile_status(struct store *store, const struct vkw_hash *target,
                               const struct vkw_hash *recipe, struct compile_status *status)
{
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    if (!*hint_for(store, recipe) ||
        vkw_db_get(store->db, KEY_OF_TWO(KEY_COMPILE_STATUS, NULL, target, recipe), &value, NULL))
        return false;
    const Vkw__CompileStatusRecord *record =
        vkw_message_unpack(&vkw__compile_status_record__descriptor, VKW_VIEW(value), &arena);
    if (!record || (!record->failed && strcmp(record->build, THIS_BUILD) != 0))
        return false;
    status->outcome = record->failed ? VKW__OUTCOME__FAILED : VKW__OUTCOME__UNSUPPORTED;
    if (record->proved)
        status->outcome = VKW__OUTCOME__READY;
    vkw_text_copy(status->reason, sizeof status->reason, record->reason);
    return true;
}

enum vkw_code store_set_compile_status(struct store *store, const struct vkw_hash *target,
                                       const struct vkw_hash *recipe,
                                       const struct compile_status *status, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    VKW_AUTO(vkw_buffer) value = {0};
    struct vkw_bytes key = KEY_OF_TWO(KEY_COMPILE_STATUS, NULL, target, recipe);
    if (!status) {
        vkw_batch_delete(&batch, key);
    } else {
        *hint_for(store, recipe) = true;
        Vkw__CompileStatusRecord record = VKW__COMPILE_STATUS_RECORD__INIT;
        record.failed = status->outcome == VKW__OUTCOME__FAILED;
        record.proved = status->outcome == VKW__OUTCOME__READY;
        record.reason = (char *)status->reason;
        record.build = THIS_BUILD;
        vkw_message_pack(&record, &value);
        vkw_batch_put(&batch, key, VKW_VIEW(value));
    }
    return value.failed ? vkw_fail_memory(err)
                        : vkw_db_write(store->db, &batch, VKW_SURVIVE_KILL, err);
}
