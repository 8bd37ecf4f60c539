/* Moving a pack to another pack set of the same base target. */
#include <stdio.h>

#include "daemon/store/internal.h"

enum vkw_code pack_set_move(struct pack_set *from, const struct vkw_pack *pack, struct pack_set *to,
                            struct vkw_error *err)
{
    struct vkw_path folder = pack_set_folder(to);
    VKW_TRY(vkw_folder_make(folder.text, 0700, err));
    /* So that a revocation finds the pack in one place or the other. */
    pthread_mutex_lock(&from->rewriting);
    enum vkw_code code =
        rename(pack_set_pack_path(from, pack->id).text, pack_set_pack_path(to, pack->id).text) == 0
            ? vkw_folder_sync(folder.text, err)
            : vkw_fail_errno(err, "cannot move a pack to %s", folder.text);
    pack_set_reload(to);
    pack_set_reload(from);
    pthread_mutex_unlock(&from->rewriting);
    return code;
}

static struct key refusal_key(const struct pack_set *set, uint64_t id)
{
    return key_make(KEY_REFUSED_PACK, set->app, &set->target, VKW_HASH_SIZE, &id, sizeof id);
}

void pack_set_refuse(struct pack_set *set, uint64_t id)
{
    VKW_AUTO(vkw_batch) batch = {0};
    struct key key = refusal_key(set, id);
    vkw_batch_put(&batch, key_view(&key), NO_VALUE);
    vkw_db_write(set->store->db, &batch, VKW_SURVIVE_KILL, NULL);
}

bool pack_set_has_refused(struct pack_set *set, uint64_t id)
{
    struct key key = refusal_key(set, id);
    return vkw_db_get(set->store->db, key_view(&key), NULL, NULL) == VKW_OK;
}
