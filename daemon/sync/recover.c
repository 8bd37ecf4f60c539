/* After the database has lost entries, no note can be believed to tell the whole story. */
#include <unistd.h>

#include "daemon/sync/state.h"

static bool has_file(const struct membership *membership)
{
    return access(membership_path(membership, "membership").text, F_OK) == 0;
}

bool sync_has_joined(struct sync *sync)
{
    EACH_SLOT (membership, sync)
        if (has_file(membership))
            return true;
    return false;
}

/* Revoking a builder removes its packs only if a note says that there are some. A pack does not
 * tell its fleet, so each may revoke it; what then goes wrongly is fetched again. */
static void note_signers(const struct membership *membership, struct app *app,
                         struct vkw_batch *batch)
{
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set)) {
        VKW_AUTO(pack_set_view) view = pack_set_view(set);
        for (size_t i = 0; i < view.count; i++) {
            const struct vkw_hash *signer = &view.packs[i].signer;
            if (!vkw_hash_equal(signer, &(struct vkw_hash){{0}}))
                state_put(batch, state_key(membership, NULL, STATE_SIGNER, signer, sizeof *signer),
                          NULL, 0);
        }
    }
}

static enum vkw_code start_over(const struct membership *membership, struct app *app,
                                struct vkw_error *err)
{
    static const enum state_kind cursors[] = {STATE_RECIPES, STATE_BLOBS, STATE_MODULES,
                                              STATE_SHORTFALL};
    struct vkw_db *db = store_db(membership->sync->setup.store);
    for (size_t i = 0; i < VKW_COUNT(cursors); i++) {
        struct state_key key = state_key(membership, app, cursors[i], NULL, 0);
        VKW_TRY(vkw_db_delete_all(db, VKW_VIEW(key), err));
    }
    VKW_AUTO(vkw_batch) batch = {0};
    note_signers(membership, app, &batch);
    return vkw_db_write(db, &batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code sync_recover(struct sync *sync, struct vkw_error *err)
{
    struct store *store = sync->setup.store;
    for (struct app *app = store_apps(store); app; app = app->next) {
        if (!app->listed)
            continue;
        EACH_SLOT (membership, sync)
            if (has_file(membership))
                VKW_TRY(start_over(membership, app, err));
        struct state_key primed = state_key(NULL, app, STATE_PRIMED, NULL, 0);
        VKW_TRY(vkw_db_delete_all(store_db(store), VKW_VIEW(primed), err));
        VKW_TRY(store_mark_all_unshared(store, app, err));
    }
    sync_notice_targets(sync);
    return VKW_OK;
}
