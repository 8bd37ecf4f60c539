#include "daemon/sync/address.h"

#include "daemon/sync/state.h"
#include "lib/fleet/root.h"
#include "lib/util/log.h"

struct connections {
    struct vkw_http *server;
    struct vkw_http *reads;
};

static void connections_finish(struct connections *connections)
{
    if (connections->reads != connections->server)
        vkw_http_destroy(connections->reads);
    vkw_http_destroy(connections->server);
}

static enum vkw_code connections_open(struct connections *connections,
                                      struct fleet_session *session, const char *url,
                                      const char *ca, struct vkw_error *err)
{
    struct vkw_http_options options = {url, session->invite.token, ca, &session->transfer};
    VKW_TRY(vkw_http_create(&options, &connections->server, err));
    if (!session->mirror.text[0]) {
        connections->reads = connections->server;
        return VKW_OK;
    }
    options = (struct vkw_http_options){session->mirror.text, NULL, ca, &session->transfer};
    return vkw_http_create(&options, &connections->reads, err);
}

static void swap_in(struct fleet_session *session, struct connections *connections)
{
    struct connections old = {session->server, session->reads};
    session->server = connections->server;
    session->reads = connections->reads;
    *connections = old;
}

/* An invite with a later root has a later address too, so it starts without a note. */
static struct state_key address_key(const struct fleet_session *session)
{
    const struct vkw_fleet_keys *keys = &session->invite.keys;
    return state_key(session->membership, NULL, STATE_ADDRESS, keys, sizeof *keys);
}

/* A note is the URL, a NUL, and the certificate authority. */
static enum vkw_code take_note(struct vkw_invite *invite, struct vkw_bytes note,
                               struct vkw_error *err)
{
    const char *url = vkw_arena_string(&invite->arena, note);
    if (!url)
        return vkw_fail_memory(err);
    if (strlen(url) < note.size) {
        invite->url = url;
        invite->ca = url + strlen(url) + 1;
    }
    return VKW_OK;
}

enum vkw_code address_open(struct fleet_session *session, struct vkw_error *err)
{
    struct vkw_invite *invite = &session->invite;
    if (session->membership) {
        VKW_AUTO(vkw_buffer) note = {0};
        struct state_key key = address_key(session);
        if (vkw_db_get(store_db(session->store), VKW_VIEW(key), &note, NULL) == VKW_OK)
            VKW_TRY(take_note(invite, VKW_VIEW(note), err));
    }
    VKW_AUTO(connections) connections = {0};
    VKW_TRY(connections_open(&connections, session, invite->url, invite->ca, err));
    swap_in(session, &connections);
    return VKW_OK;
}

/* A reader of a mirror never contacts the server. */
static enum vkw_code probe(struct connections *connections, struct fleet_session *session,
                           const Vkw__Root *address, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) reply = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_request request = {VKW_HEAD_PATH, .reply = &reply, .limit = VKW_METADATA_MAX};
    bool writes = session->invite.role >= VKW_ROLE_REPORTER;
    Vkw__Head *head;
    VKW_TRY(connections_open(connections, session, address->url, address->ca, err));
    VKW_TRY(vkw_http_send(writes ? connections->server : connections->reads, &request, err));
    return vkw_head_parse(VKW_VIEW(reply), &session->invite.keys, &arena, &head, err);
}

enum vkw_code address_follow(struct fleet_session *session, struct vkw_error *err)
{
    struct vkw_invite *invite = &session->invite;
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_trust trust;
    VKW_TRY(vkw_roots_follow(session->head, &invite->keys, &arena, &trust, err));
    const Vkw__Root *address = trust.address;
    if (!address || (!strcmp(address->url, invite->url) && !strcmp(address->ca, invite->ca)))
        return VKW_OK;
    VKW_AUTO(connections) connections = {0};
    struct vkw_error problem;
    if (probe(&connections, session, address, &problem) != VKW_OK) {
        vkw_log(VKW_LOG_DEBUG, "the fleet has yet to move: %s", problem.message);
        return VKW_OK;
    }
    VKW_AUTO(vkw_buffer) note = {0};
    vkw_buffer_append(&note, address->url, strlen(address->url) + 1);
    vkw_buffer_append(&note, address->ca, strlen(address->ca));
    if (note.failed)
        return vkw_fail_memory(err);
    VKW_TRY(take_note(invite, VKW_VIEW(note), err));
    swap_in(session, &connections);
    /* Without the note, as on a full disk, the next session tries the address again. */
    if (state_set(session->store, address_key(session), note.data, note.size,
                  VKW_SURVIVE_POWER_LOSS, &problem) == VKW_OK)
        vkw_log(VKW_LOG_INFO, "followed the fleet to %s", vkw_text_printable(invite->url).text);
    membership_describe(session);
    return VKW_OK;
}
