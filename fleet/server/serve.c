#include "fleet/server/serve.h"

#include <arpa/inet.h>
#include <signal.h>
#include <systemd/sd-daemon.h>
#include <time.h>

#include "fleet/catalog/quota.h"
#include "fleet/server/handlers.h"
#include "fleet/server/housekeeping.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define LARGE_UPLOADS 4
#define RENEW_WARNING_DAYS 14

struct address {
    char host[256]; /* empty for every address */
    char port[8];
};

static void server_init(struct fleet_server *server, const struct fleet *fleet)
{
    *server = (struct fleet_server){
        .fleet = fleet,
        .unmetered = fleet,
        .budget_lock = PTHREAD_MUTEX_INITIALIZER,
        .read_lock = PTHREAD_MUTEX_INITIALIZER,
        .members = VKW_MAP(struct member_id, struct vkw_buffer),
        .write_lock = PTHREAD_MUTEX_INITIALIZER,
        .offers = GROUP_INIT,
        .recipes = GROUP_INIT,
    };
    sem_init(&server->large_uploads, 0, LARGE_UPLOADS);
    leases_init(&server->leases);
    status_cache_init(&server->cache, fleet, &server->stopping);
}

static void fleet_server_finish(struct fleet_server *server)
{
    server_forget_members(server);
    vkw_map_finish(&server->requests);
    snapshot_finish(&server->current);
    leases_finish(&server->leases);
    status_cache_finish(&server->cache);
    if (server->index)
        vkw_db_close(server->index);
}

static bool is_loopback(const char *host)
{
    struct in_addr four;
    struct in6_addr six;
    return (inet_pton(AF_INET, host, &four) == 1 && ntohl(four.s_addr) >> 24 == 127) ||
           (inet_pton(AF_INET6, host, &six) == 1 && IN6_IS_ADDR_LOOPBACK(&six));
}

static enum vkw_code choose_address(const struct fleet *fleet, const char *listen,
                                    struct address *address, struct vkw_error *err)
{
    struct vkw_url url = fleet->url;
    if (listen[0] && (!strchr(listen, ':') || strchr(listen, '/') ||
                      vkw_url_parse_server(vkw_path("https://%s", listen).text, &url, NULL)))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not HOST:PORT to listen on", listen);
    const char *host = strcasecmp(url.host, "localhost") == 0 ? "127.0.0.1" : url.host;
    vkw_text_copy(address->host, sizeof address->host,
                  listen[0] || is_loopback(host) ? host
                  : fleet->settings.tls          ? ""
                                                 : "127.0.0.1");
    vkw_text_copy(address->port, sizeof address->port, url.port);
    return VKW_OK;
}

/* A proxy in front may hold the name that members check, so neither fault stops the server. */
static enum vkw_code check_certificate(const struct fleet *fleet, int64_t *ends,
                                       struct vkw_error *err)
{
    *ends = 0;
    if (!fleet->settings.tls)
        return VKW_OK;
    struct vkw_certificate_facts facts;
    VKW_TRY(fleet_inspect_certificate(fleet, &facts, err));
    *ends = time(NULL) + facts.seconds_left;
    int64_t days = facts.seconds_left / (24L * 60 * 60);
    if (facts.seconds_left <= 0)
        vkw_log(VKW_LOG_ERROR, "the certificate has expired, so members will refuse this server; "
                               "see \"vkwarm-fleet renew --help\"");
    else if (days < RENEW_WARNING_DAYS)
        vkw_log(VKW_LOG_WARNING, "the certificate expires in %s",
                vkw_text_count((uint64_t)days, "day").text);
    if (!facts.names_host)
        vkw_log(VKW_LOG_WARNING, "the certificate does not name %s", fleet->url.host);
    return VKW_OK;
}

static bool is_unchanged(const struct fleet *old, const struct fleet *fresh)
{
    return vkw_settings_equal(&old->reader, &fresh->reader) &&
           vkw_hash_equal(&old->authority, &fresh->authority) &&
           memcmp(&old->token_key, &fresh->token_key, sizeof old->token_key) == 0;
}

/* Certificate and access log are replaced while it runs. Returns whether anything else has changed,
 * for which the server must start again. */
static bool reload(struct fleet_server *server, struct http_server *http)
{
    sd_notifyf(0, "RELOADING=1\nMONOTONIC_USEC=%ju", (uintmax_t)vkw_now_us());
    VKW_AUTO(fleet) fresh = {0};
    struct vkw_error err;
    struct address address;
    int64_t ends;
    if (fleet_open(&fresh, server->fleet->folder.text, &err) ||
        check_certificate(&fresh, &ends, &err) ||
        choose_address(&fresh, fresh.settings.listen, &address, &err)) {
        vkw_log(VKW_LOG_ERROR, "keeping the settings in force: %s", err.message);
    } else if (is_unchanged(server->unmetered, &fresh)) {
        http_reload(http);
        server->certificate_ends = ends;
    } else {
        vkw_log(VKW_LOG_INFO, "reloading with new settings");
        return true;
    }
    sd_notify(0, "READY=1");
    return false;
}

/* Returns when the server is to stop, and whether to start again. */
static bool watch(struct fleet_server *server, struct http_server *http, const sigset_t *signals)
{
    uint64_t watchdog_us;
    bool watched = sd_watchdog_enabled(0, &watchdog_us) > 0;
    uint64_t step_us = watched ? watchdog_us / 3 : 0;
    struct timespec step = {(time_t)(step_us / 1000000), (long)(step_us % 1000000 * 1000)};
    for (;;) {
        int number = sigtimedwait(signals, NULL, watched ? &step : NULL);
        if (number == SIGHUP && reload(server, http))
            return true;
        if (number == SIGTERM || number == SIGINT)
            break;
        if (watched && http_is_alive(http))
            sd_notify(0, "WATCHDOG=1");
    }
    sd_notify(0, "STOPPING=1");
    return false;
}

static enum vkw_code serve_once(const struct fleet *fleet, const char *listen,
                                const sigset_t *signals, bool *again, struct vkw_error *err)
{
    int64_t certificate_ends;
    struct address address;
    VKW_TRY(choose_address(fleet, listen ? listen : fleet->settings.listen, &address, err));
    VKW_TRY(check_certificate(fleet, &certificate_ends, err));
    VKW_AUTO(fleet) metered = {0};
    VKW_AUTO(fleet_server) server;
    server_init(&server, fleet);
    fleet->storage->spares_reserve = true;
    server.certificate_ends = certificate_ends;
    if (fleet->settings.disk_budget || fleet->settings.app_budget) {
        metered = *fleet;
        metered.storage = NULL;
        metered.reader = (struct vkw_settings){0};
        VKW_TRY(quota_create(fleet, &metered.storage, err));
        server.fleet = &metered;
    }
    VKW_TRY(index_open(fleet, &server.index, err));

    struct vkw_path certificate = fleet_path(fleet, fleet->settings.certificate);
    struct vkw_path key = fleet_path(fleet, fleet->settings.key);
    const char *log = fleet->settings.access_log;
    struct vkw_path log_path =
        !*log || strcmp(log, "-") == 0 ? vkw_path("%s", log) : fleet_path(fleet, log);
    struct http_options options = {
        .host = address.host[0] ? address.host : NULL,
        .port = address.port,
        .certificate = fleet->settings.tls ? certificate.text : NULL,
        .key = fleet->settings.tls ? key.text : NULL,
        .prefix = vkw_url_path(&fleet->url),
        .access_log = log_path.text,
        .refusals = server.counts.refusals,
        .admit = routes_admit,
        .handle = routes_handle,
        .context = &server,
    };
    struct http_server *http;
    VKW_TRY(http_start(&options, &http, err));
    vkw_log(VKW_LOG_INFO, "serving %s on %s, port %s", fleet->url.text,
            options.host ? options.host : "every address", address.port);
    struct housekeeping housekeeping;
    enum vkw_code code = housekeeping_start(&housekeeping, &server, err);
    if (code == VKW_OK) {
        sd_notifyf(0, "READY=1\nSTATUS=Serving %s", fleet->url.text);
        *again = watch(&server, http, signals);
        housekeeping_stop(&housekeeping);
    }
    http_stop(http);
    return code;
}

enum vkw_code server_run(const struct fleet *fleet, const char *listen, struct vkw_error *err)
{
    /* Every thread inherits this mask, RocksDB's too. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);

    bool again = false;
    VKW_TRY(serve_once(fleet, listen, &signals, &again, err));
    while (again) {
        VKW_AUTO(fleet) fresh = {0};
        VKW_TRY(fleet_open(&fresh, fleet->folder.text, err));
        VKW_TRY(serve_once(&fresh, listen, &signals, &again, err));
    }
    return VKW_OK;
}
