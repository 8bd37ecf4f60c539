#include "fleet/server.h"

#include <arpa/inet.h>
#include <signal.h>
#include <stdio.h>
#include <systemd/sd-daemon.h>

#include "fleet/ledger.h"
#include "fleet/upkeep.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define MEMBERS_KEPT 65536
#define RENEW_WARNING_DAYS 14

struct address {
    char host[256]; /* empty for every address */
    char port[8];
};

static void server_init(struct server *server, const struct home *home)
{
    *server = (struct server){
        .home = home,
        .unmetered = home,
        .budget_lock = PTHREAD_MUTEX_INITIALIZER,
        .read_lock = PTHREAD_MUTEX_INITIALIZER,
        .members = VKW_MAP(struct member_id, struct vkw_buffer),
        .write_lock = PTHREAD_MUTEX_INITIALIZER,
    };
    leases_init(&server->leases);
    census_init(&server->census, home, &server->stopping);
}

static void forget_members(struct server *server)
{
    VKW_MAP_EACH (struct vkw_buffer, record, &server->members)
        vkw_buffer_finish(record);
    vkw_map_finish(&server->members);
}

static void server_finish(struct server *server)
{
    forget_members(server);
    snapshot_finish(&server->current);
    leases_finish(&server->leases);
    census_finish(&server->census);
    if (server->index)
        vkw_db_close(server->index);
}

/* Covers only what a member acts on, so a change to an app that it cannot see is no change. */
static struct vkw_hex tag_of(const Vkw__Head *head)
{
    const uint64_t numbers[] = {head->epoch, head->n_revoked};
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, numbers, sizeof numbers);
    for (size_t i = 0; i < head->n_revoked; i++)
        vkw_hasher_add(&hasher, head->revoked[i].data, VKW_HASH_SIZE);
    for (size_t i = 0; i < head->n_apps; i++) {
        vkw_hasher_add(&hasher, head->apps[i]->manifest.data, VKW_HASH_SIZE);
        vkw_hasher_add(&hasher, "d", head->apps[i]->disabled ? 1 : 0);
    }
    struct vkw_hash hash = vkw_hasher_end(&hasher);
    return vkw_hex(VKW_BYTES(&hash, 12));
}

static enum vkw_code read_head(struct server *server, struct vkw_error *err)
{
    VKW_AUTO(snapshot) next = {0};
    VKW_TRY(tree_read(server->home, &next, err));
    const Vkw__Head *old = server->current.head;
    if (!old || !vkw_bytes_equal(VKW_VIEW(next.bytes), VKW_VIEW(server->current.bytes))) {
        VKW_TRY(vkw_head_parse(VKW_VIEW(next.bytes), &server->home->keys, &next.arena, &next.head,
                               err));
        if (old && (old->roster != next.head->roster || old->epoch != next.head->epoch))
            forget_members(server);
        struct snapshot previous = server->current;
        server->current = next;
        next = previous;
        server->tag = tag_of(server->current.head);
    }
    return VKW_OK;
}

/* The caller holds `read_lock`. One read answers all the requests that were waiting when it began,
 * and one failure all that were waiting when it ended. A replica that cannot read the head cannot
 * know who was revoked, so it refuses reads too. */
static enum vkw_code freshen(struct server *server, uint64_t since, struct vkw_error *err)
{
    uint64_t now = vkw_now_us();
    uint64_t lifetime = 1000ULL * server->home->storage->head_lifetime_ms;
    if (server->read_at <= since || now >= server->read_at + lifetime) {
        server->problem.code = read_head(server, &server->problem);
        server->read_at = server->problem.code ? vkw_now_us() : now;
    }
    enum vkw_code code = server->problem.code;
    return code ? vkw_fail(err, code, "%s", server->problem.message) : VKW_OK;
}

enum vkw_code server_check(struct server *server, struct vkw_error *err)
{
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = freshen(server, 0, err);
    pthread_mutex_unlock(&server->read_lock);
    return code;
}

Vkw__Head__App server_app(struct server *server, const struct vkw_hash *app)
{
    Vkw__Head__App flags = VKW__HEAD__APP__INIT;
    pthread_mutex_lock(&server->read_lock);
    const Vkw__Head__App *entry = vkw_head_entry(server->current.head, app);
    flags.disabled = entry && entry->disabled;
    flags.evicted = entry && entry->evicted;
    pthread_mutex_unlock(&server->read_lock);
    return flags;
}

/* Keeps a record unless the head moved while it was read: it may have been revoked since. */
static void remember_member(struct server *server, const struct token *token, uint64_t sequence,
                            struct vkw_bytes record)
{
    pthread_mutex_lock(&server->read_lock);
    if (server->members.count >= MEMBERS_KEPT)
        forget_members(server);
    struct vkw_buffer *kept = server->current.head->sequence == sequence
                                  ? vkw_map_put(&server->members, &token->id, NULL)
                                  : NULL;
    if (kept) {
        vkw_buffer_clear(kept);
        vkw_buffer_append(kept, record.data, record.size);
    }
    pthread_mutex_unlock(&server->read_lock);
}

enum vkw_code server_admit(struct server *server, const struct token *token, uint64_t since,
                           struct vkw_arena *arena, Vkw__Member **member, struct vkw_error *err)
{
    pthread_mutex_lock(&server->read_lock);
    enum vkw_code code = freshen(server, since, err);
    uint64_t sequence = code == VKW_OK ? server->current.head->sequence : 0;
    const struct vkw_buffer *kept = vkw_map_get(&server->members, &token->id);
    bool admitted = code == VKW_OK && kept &&
                    members_admit(VKW_VIEW(*kept), token, arena, member, NULL) == VKW_OK;
    pthread_mutex_unlock(&server->read_lock);
    if (code != VKW_OK || admitted)
        return code;

    VKW_AUTO(vkw_buffer) record = {0};
    VKW_TRY(members_read(server->home, token, &record, err));
    VKW_TRY(members_admit(VKW_VIEW(record), token, arena, member, err));
    remember_member(server, token, sequence, VKW_VIEW(record));
    return VKW_OK;
}

enum vkw_code server_change(struct server *server, tree_edit *edit, void *context,
                            struct vkw_error *err)
{
    pthread_mutex_lock(&server->write_lock);
    enum vkw_code code = tree_change(server->home, edit, context, err);
    pthread_mutex_unlock(&server->write_lock);
    return code;
}

static enum vkw_code write_head(struct call *call, struct vkw_error *err)
{
    const struct server *server = call->server;
    const Vkw__Member *member = call->member;
    struct http_response *response = call->response;
    Vkw__Head view;
    if (member->n_apps)
        VKW_TRY(tree_view(server->current.head, member->apps, member->n_apps, &call->arena, &view,
                          err));
    snprintf(response->etag, sizeof response->etag, "\"%s\"",
             member->n_apps ? tag_of(&view).text : server->tag.text);
    if (strstr(call->request->if_none_match, response->etag)) {
        response->status = 304;
        return VKW_OK;
    }
    response->content_type = "application/octet-stream";
    if (member->n_apps)
        return vkw_document_write(&view, &server->home->head_key, &response->body, err);
    vkw_buffer_append(&response->body, server->current.bytes.data, server->current.bytes.size);
    return VKW_OK;
}

enum vkw_code serve_head(struct call *call, struct vkw_error *err)
{
    pthread_mutex_lock(&call->server->read_lock);
    enum vkw_code code = write_head(call, err);
    pthread_mutex_unlock(&call->server->read_lock);
    return code;
}

static bool is_loopback(const char *host)
{
    struct in_addr four;
    struct in6_addr six;
    return (inet_pton(AF_INET, host, &four) == 1 && ntohl(four.s_addr) >> 24 == 127) ||
           (inet_pton(AF_INET6, host, &six) == 1 && IN6_IS_ADDR_LOOPBACK(&six));
}

static enum vkw_code choose_address(const struct home *home, const char *listen,
                                    struct address *address, struct vkw_error *err)
{
    struct vkw_url url = home->url;
    if (listen[0] && (!strchr(listen, ':') || strchr(listen, '/') ||
                      vkw_url_parse_server(vkw_path("https://%s", listen).text, &url, NULL)))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not HOST:PORT to listen on", listen);
    const char *host = strcasecmp(url.host, "localhost") == 0 ? "127.0.0.1" : url.host;
    vkw_text_copy(address->host, sizeof address->host, listen[0] || is_loopback(host) ? host : "");
    vkw_text_copy(address->port, sizeof address->port, url.port);
    return VKW_OK;
}

/* A proxy in front may hold the name that members check, so neither fault stops the server. */
static enum vkw_code check_certificate(const struct home *home, struct vkw_error *err)
{
    struct vkw_certificate_facts facts;
    VKW_TRY(home_inspect_certificate(home, &facts, err));
    int64_t days = facts.seconds_left / (24L * 60 * 60);
    if (facts.seconds_left <= 0)
        vkw_log(VKW_LOG_ERROR, "the certificate has expired, so members will refuse this server; "
                               "see \"vkwarm-fleet renew --help\"");
    else if (days < RENEW_WARNING_DAYS)
        vkw_log(VKW_LOG_WARNING, "the certificate expires in %d days", (int)days);
    if (!facts.names_host)
        vkw_log(VKW_LOG_WARNING, "the certificate does not name %s", home->url.host);
    return VKW_OK;
}

/* Returns on one of the signals. */
static void watch(struct http_server *http, const sigset_t *signals)
{
    uint64_t watchdog_us;
    bool watched = sd_watchdog_enabled(0, &watchdog_us) > 0;
    uint64_t step_us = watched ? watchdog_us / 3 : 0;
    struct timespec step = {(time_t)(step_us / 1000000), (long)(step_us % 1000000 * 1000)};
    while (sigtimedwait(signals, NULL, watched ? &step : NULL) < 0)
        if (watched && http_is_alive(http))
            sd_notify(0, "WATCHDOG=1");
}

enum vkw_code server_run(const struct home *home, const char *listen, struct vkw_error *err)
{
    /* Every thread inherits this mask, RocksDB's too. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);

    struct address address;
    VKW_TRY(choose_address(home, listen ? listen : home->settings.listen, &address, err));
    VKW_TRY(check_certificate(home, err));
    VKW_AUTO(home) metered = {0};
    VKW_AUTO(server) server;
    server_init(&server, home);
    if (home->settings.disk_budget || home->settings.app_budget) {
        metered = *home;
        metered.storage = NULL;
        metered.reader = (struct vkw_settings){0};
        VKW_TRY(ledger_create(home, &metered.storage, err));
        server.home = &metered;
    }
    VKW_TRY(index_open(home, &server.index, err));

    struct vkw_path certificate = home_path(home->folder.text, home->settings.certificate);
    struct vkw_path key = home_path(home->folder.text, home->settings.key);
    struct http_options options = {
        .host = address.host[0] ? address.host : NULL,
        .port = address.port,
        .certificate = certificate.text,
        .key = key.text,
        .admit = routes_admit,
        .handle = routes_handle,
        .context = &server,
    };
    struct http_server *http;
    VKW_TRY(http_start(&options, &http, err));
    vkw_log(VKW_LOG_INFO, "serving %s on %s, port %s", home->url.text,
            options.host ? options.host : "every address", address.port);
    struct upkeep upkeep;
    enum vkw_code code = upkeep_start(&upkeep, &server, err);
    if (code == VKW_OK) {
        sd_notifyf(0, "READY=1\nSTATUS=Serving %s", home->url.text);
        watch(http, &signals);
        sd_notify(0, "STOPPING=1");
        upkeep_stop(&upkeep);
    }
    http_stop(http);
    return code;
}
