/* After the database has lost entries, no note can be believed to tell the whole story. */
#include <unistd.h>

#include "daemon/sync/state.h"

bool sync_has_joined(struct sync *sync)
{
    return access(sync_path(sync, "membership").text, F_OK) == 0;
}

/* Revoking a builder removes its packs only if a note says that there are some. */
static void note_signers(struct app *app, struct vkw_batch *batch)
{
    for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set)) {
        VKW_AUTO(pack_set_view) view = pack_set_view(set);
        for (size_t i = 0; i < view.count; i++) {
            const struct vkw_hash *signer = &view.packs[i].signer;
            if (!vkw_hash_equal(signer, &(struct vkw_hash){{0}}))
                state_put(batch, state_key(NULL, STATE_SIGNER, signer, sizeof *signer), NULL, 0);
        }
    }
}

static enum vkw_code start_over(struct store *store, struct app *app, struct vkw_error *err)
{
    static const enum state_kind cursors[] = {STATE_RECIPES, STATE_BLOBS, STATE_MODULES,
                                              STATE_SHORTFALL, STATE_PRIMED};
    for (size_t i = 0; i < VKW_COUNT(cursors); i++) {
        struct state_key key = state_key(app, cursors[i], NULL, 0);
        VKW_TRY(vkw_db_delete_all(store_db(store), VKW_VIEW(key), err));
    }
    VKW_AUTO(vkw_batch) batch = {0};
    note_signers(app, &batch);
    VKW_TRY(vkw_db_write(store_db(store), &batch, VKW_SURVIVE_KILL, err));
    return store_mark_all_unshared(store, app, err);
}

enum vkw_code sync_recover(struct sync *sync, struct vkw_error *err)
{
    struct store *store = sync->setup.store;
    for (struct app *app = store_apps(store); app; app = app->next)
        if (app->listed)
            VKW_TRY(start_over(store, app, err));
    sync_notice_targets(sync);
    return VKW_OK;
}
