#include "fleet/server/server.h"

#include "fleet/server/handlers.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define MEMBERS_KEPT 65536

void server_forget_members(struct fleet_server *server)
{
    VKW_MAP_EACH (struct vkw_buffer, record, &server->members)
        vkw_buffer_finish(record);
    vkw_map_finish(&server->members);
    server->forgettings++;
}

static enum vkw_code read_head(struct fleet_server *server, struct vkw_error *err)
{
    VKW_AUTO(snapshot) next = {0};
    VKW_TRY(catalog_read(server->fleet, &next, err));
    const Vkw__Head *old = server->current.head;
    if (!old || !vkw_bytes_equal(VKW_VIEW(next.bytes), VKW_VIEW(server->current.bytes))) {
        VKW_TRY(catalog_parse(server->fleet, &next, err));
        if (old &&
            (old->members_version != next.head->members_version || old->epoch != next.head->epoch))
            server_forget_members(server);
        struct snapshot previous = server->current;
        server->current = next;
        next = previous;
        memset(server->views, 0, sizeof server->views);
    }
    return VKW_OK;
}

/* The caller holds `read_lock`. One read answers all the requests that were waiting when it began,
 * and one failure all that were waiting when it ended. A replica that cannot read the head cannot
 * know who was revoked, so it refuses reads too. */
static enum vkw_code freshen(struct fleet_server *server, uint64_t since, struct vkw_error *err)
{
    uint64_t now = vkw_now_us();
    uint64_t lifetime = 1000ULL * server->fleet->storage->head_lifetime_ms;
    if (server->read_at <= since || now >= server->read_at + lifetime) {
        server->problem.code = read_head(server, &server->problem);
        server->read_at = server->problem.code ? vkw_now_us() : now;
    }
    enum vkw_code code = server->problem.code;
    return code ? vkw_fail(err, code, "%s", server->problem.message) : VKW_OK;
}

enum vkw_code server_check(struct fleet_server *server, struct vkw_error *err)
{
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = freshen(server, 0, err);
    pthread_mutex_unlock(&server->read_lock);
    return code;
}

Vkw__Head__App server_app(struct fleet_server *server, const struct vkw_hash *app)
{
    Vkw__Head__App flags = VKW__HEAD__APP__INIT;
    pthread_mutex_lock(&server->read_lock);
    const Vkw__Head__App *entry = vkw_head_entry(server->current.head, app);
    flags.disabled = entry && entry->disabled;
    flags.published = entry && entry->published;
    flags.evicted = entry && entry->evicted;
    pthread_mutex_unlock(&server->read_lock);
    return flags;
}

enum vkw_code server_is_public(struct fleet_server *server, uint64_t since, bool *is_public,
                               struct vkw_error *err)
{
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = freshen(server, since, err);
    *is_public = code == VKW_OK && server->current.head->is_public;
    pthread_mutex_unlock(&server->read_lock);
    /* The cause is not for strangers. */
    return code ? vkw_fail(err, VKW_UNAVAILABLE, "the fleet's storage cannot be read") : VKW_OK;
}

/* Keeps a record unless the members changed while it was read: it may have been revoked since. */
static void remember_member(struct fleet_server *server, const struct token *token,
                            uint64_t version, struct vkw_bytes record)
{
    if (server->members.count >= MEMBERS_KEPT)
        server_forget_members(server);
    struct vkw_buffer *kept =
        server->forgettings == version ? vkw_map_put(&server->members, &token->id, NULL) : NULL;
    if (kept) {
        vkw_buffer_clear(kept);
        vkw_buffer_append(kept, record.data, record.size);
    }
}

enum vkw_code server_admit(struct fleet_server *server, const struct token *token, uint64_t since,
                           struct vkw_arena *arena, Vkw__Member **member, struct vkw_error *err)
{
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = freshen(server, since, err);
    uint64_t version = server->forgettings;
    const struct vkw_buffer *kept = vkw_map_get(&server->members, &token->id);
    bool admitted =
        code == VKW_OK && kept &&
        members_admit(server->current.head, VKW_VIEW(*kept), token, arena, member, NULL) == VKW_OK;
    pthread_mutex_unlock(&server->read_lock);
    if (code != VKW_OK || admitted)
        return code;

    VKW_AUTO(vkw_buffer) record = {0};
    VKW_TRY(members_read(server->fleet, token, &record, err));
    pthread_mutex_lock(&server->read_lock);
    code = members_admit(server->current.head, VKW_VIEW(record), token, arena, member, err);
    if (code == VKW_OK)
        remember_member(server, token, version, VKW_VIEW(record));
    pthread_mutex_unlock(&server->read_lock);
    return code;
}

enum vkw_code server_change(struct fleet_server *server, catalog_edit *edit, void *context,
                            struct vkw_error *err)
{
    pthread_mutex_lock(&server->write_lock);
    enum vkw_code code = catalog_change(server->fleet, edit, context, err);
    pthread_mutex_unlock(&server->write_lock);
    return code;
}
