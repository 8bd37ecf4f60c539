#include "daemon/maintenance/repair.h"

#include "lib/util/clock.h"
#include "lib/util/log.h"

/* After a failure, such as a disk without room for the copy. */
#define RETRY_MS 30000

static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static enum vkw_code repair(struct store *store, struct sync *sync, struct scrub *scrub,
                            struct vkw_error *err)
{
    scrub->fleet_has_spirv = sync_has_joined(sync);
    struct vkw_error found;
    enum vkw_code code = vkw_db_verify(store_db(store), &found);
    if (code && code != VKW_CORRUPT && !vkw_db_is_damaged(store_db(store)))
        return vkw_fail(err, code, "%s", found.message);
    if (code) {
        scrub_note(scrub, 1, "%s", found.message);
        /* Reading on would meet the damage, and start a repair that was not asked for. */
        if (!scrub->repair)
            return VKW_OK;
        VKW_TRY(store_rebuild(store, err));
    }
    if (store_needs_repair(store))
        scrub_note(scrub, !code,
                   "the database was rebuilt from what was whole, and some entries may be gone: %s"
                   "importing or running an app again brings back its recipes, and loses nothing",
                   scrub->fleet_has_spirv ? "the next sync fetches what the fleet has, and " : "");
    VKW_TRY(store_scrub(store, scrub, err));
    if (!scrub->repair || !scrub->damaged)
        return VKW_OK;
    VKW_TRY(sync_recover(sync, err));
    return store_mark_repaired(store, err);
}

enum vkw_code repair_database(struct store *store, struct sync *sync, struct scrub *scrub,
                              struct vkw_error *err)
{
    pthread_mutex_lock(&turn);
    enum vkw_code code = repair(store, sync, scrub, err);
    pthread_mutex_unlock(&turn);
    return code;
}

void repair_if_needed(struct store *store, struct sync *sync, struct task *task)
{
    static uint64_t not_before;
    if (vkw_now_us() < not_before ||
        !(vkw_db_is_damaged(store_db(store)) || store_needs_repair(store)))
        return;
    struct scrub scrub = {true, task};
    struct vkw_error err;
    if (repair_database(store, sync, &scrub, &err) == VKW_OK) {
        vkw_log(VKW_LOG_INFO, "the database is whole again");
    } else {
        vkw_log(VKW_LOG_ERROR, "%s", err.message);
        not_before = vkw_deadline_in_ms(RETRY_MS);
    }
}
