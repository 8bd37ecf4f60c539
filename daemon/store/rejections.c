#include "daemon/store/rejections.h"

#include "daemon/store/internal.h"

#define VALUE_VERSION 1

struct __attribute__((packed)) rejection_value {
    uint8_t version;
    uint8_t state;
    uint64_t time_us;
};

static struct key key_of(const struct pack_set *set, const struct vkw_pipeline_key *use)
{
    const struct pack_set *shared = pack_set_base(set) ? pack_set_base(set) : set;
    return key_make(KEY_REJECTION, set->app, &shared->target, VKW_HASH_SIZE, use,
                    use ? sizeof *use : 0);
}

static struct rejection_value parse(struct vkw_bytes bytes)
{
    struct rejection_value value = {0};
    if (bytes.size >= sizeof value && bytes.data[0] == VALUE_VERSION)
        memcpy(&value, bytes.data, sizeof value);
    return value;
}

static struct rejection_value load(const struct pack_set *set, const struct vkw_pipeline_key *use)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct key key = key_of(set, use);
    vkw_db_get(set->store->db, key_view(&key), &bytes, NULL);
    return parse(VKW_VIEW(bytes));
}

static void put(struct vkw_batch *batch, const struct pack_set *set,
                const struct vkw_pipeline_key *use, enum rejection state)
{
    struct rejection_value value = {VALUE_VERSION, (uint8_t)state, pack_set_mark()};
    struct key key = key_of(set, use);
    vkw_batch_put(batch, key_view(&key), VKW_BYTES(&value, sizeof value));
}

enum rejection rejections_report(struct pack_set *set, const struct vkw_pipeline_key *use,
                                 uint64_t since_us)
{
    struct rejection_value old = load(set, use);
    enum rejection state = old.state == REJECTION_NONE ? REJECTION_REPORTED : REJECTION_REPEATED;
    bool is_news =
        old.state == REJECTION_NONE || (old.state == REJECTION_REMOVED && since_us > old.time_us);
    if (!is_news || pack_set_has(set, use) != PACK_SET_EXACT)
        return (enum rejection)old.state;
    VKW_AUTO(vkw_batch) batch = {0};
    put(&batch, set, use, state);
    vkw_db_write(set->store->db, &batch, VKW_SURVIVE_KILL, NULL);
    return state;
}

enum rejection rejections_find(struct pack_set *set, const struct vkw_pipeline_key *use)
{
    return (enum rejection)load(set, use).state;
}

bool rejections_exist(struct pack_set *set)
{
    struct key prefix = key_of(set, NULL);
    return vkw_db_find_prefix(set->store->db, key_view(&prefix), NULL) == VKW_OK;
}

static enum vkw_code gather(void *uses, struct vkw_bytes key, struct vkw_bytes value,
                            struct vkw_error *err)
{
    (void)err;
    if (key.size == sizeof(struct vkw_pipeline_key) && parse(value).state == REJECTION_REPORTED)
        vkw_buffer_append(uses, key.data, key.size);
    return VKW_OK;
}

enum vkw_code rejections_remove_blobs(struct pack_set *set, struct vkw_error *err)
{
    /* A second caller would otherwise remove what the first has compiled meanwhile. */
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    VKW_AUTO(vkw_buffer) list = {0};
    VKW_AUTO(vkw_batch) batch = {0};
    struct key prefix = key_of(set, NULL);
    pthread_mutex_lock(&turn);
    enum vkw_code code = vkw_db_scan(set->store->db, key_view(&prefix), gather, &list, err);
    const struct vkw_pipeline_key *uses = (const void *)list.data;
    size_t count = VKW_LENGTH(list, *uses);
    for (struct pack_set *each = set; count && each && !code; each = pack_set_base(each))
        code = pack_set_remove(each, &(struct pack_set_removal){uses, count}, err);
    for (size_t i = 0; i < count; i++)
        put(&batch, set, &uses[i], REJECTION_REMOVED);
    if (count && code == VKW_OK)
        code = vkw_db_write(set->store->db, &batch, VKW_SURVIVE_KILL, err);
    pthread_mutex_unlock(&turn);
    return code;
}

enum vkw_code rejections_forget(struct pack_set *set, struct vkw_error *err)
{
    struct key prefix = key_of(set, NULL);
    return vkw_db_delete_all(set->store->db, key_view(&prefix), err);
}
