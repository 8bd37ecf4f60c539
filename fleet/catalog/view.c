#include "fleet/catalog/view.h"

/* In a head's lifetime: daily, by default. */
#define RENEWALS 30

enum vkw_code view_make(const Vkw__Head *head, struct view_choice choice, struct vkw_arena *arena,
                        Vkw__Head *view, struct vkw_error *err)
{
    bool *named = VKW_ARENA_NEW(arena, bool, head->n_apps);
    Vkw__Head__App *copies = VKW_ARENA_NEW(arena, Vkw__Head__App, head->n_apps);
    if (!named || !copies)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < choice.app_count; i++) {
        struct vkw_hash app = vkw_app_hash(choice.apps[i]);
        if (vkw_head_find(head, &app))
            named[vkw_head_search(head, &app)] = true;
    }
    *view = *head;
    view->n_apps = view->n_barred = 0;
    view->apps = NULL;
    view->clearing = false;
    for (size_t i = 0; i < head->n_apps; i++) {
        if ((choice.app_count && !named[i]) || (choice.published && !head->apps[i]->published))
            continue;
        copies[i] = *head->apps[i];
        copies[i].n_shares = 0;
        VKW_PUSH(arena, view, apps, &copies[i]);
    }
    return arena->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code view_sign(const struct fleet *fleet, const struct vkw_key *key, Vkw__Head *view,
                        struct vkw_buffer *out, struct vkw_error *err)
{
    view->issued = catalog_now_ms();
    view->expires = view->issued + fleet->settings.head_lifetime_ms;
    return vkw_metadata_write(view, key, out, err);
}

uint64_t view_period(const struct fleet *fleet, uint64_t time_ms)
{
    return time_ms / (fleet->settings.head_lifetime_ms / RENEWALS);
}
