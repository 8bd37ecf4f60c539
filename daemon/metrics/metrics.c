#include "daemon/metrics/metrics.h"

#include "daemon/maintenance/background_prime.h"
#include "daemon/maintenance/budget.h"
#include "daemon/server/server.h"
#include "daemon/sync/sync.h"
#include "daemon/workers/pool.h"
#include "lib/http/metrics.h"
#include "lib/http/server.h"
#include "lib/net/address.h"
#include "lib/worker_client/device_probe.h"

static const struct {
    Vkw__Counter counter;
    const char *name, *help;
    const char *cause; /* a row without a name carries on the family above */
} counters[] = {
    {VKW__COUNTER__HITS, "hits_total", "Pipelines that were created from a blob."},
    {VKW__COUNTER__SAVED_US, "saved_seconds_total", "CPU time that hits saved against a cold run."},
    {VKW__COUNTER__DAMAGED, "damaged_total", "Blobs and packs that failed their checksum."},
    {VKW__COUNTER__NEVER_SEEN, "misses_total", "Pipelines that had to be compiled.", "never_seen"},
    {VKW__COUNTER__NOT_PRIMED, .cause = "not_primed"},
    {VKW__COUNTER__OTHER_DRIVER, .cause = "other_driver"},
    {VKW__COUNTER__OTHER_PROFILE, .cause = "other_profile"},
    {VKW__COUNTER__UNSUPPORTED_STRUCT, .cause = "unsupported_struct"},
    {VKW__COUNTER__REJECTED, .cause = "rejected"},
};

static void write_apps(struct vkw_metrics *metrics, struct store *store)
{
    for (size_t i = 0; i < VKW_COUNT(counters); i++) {
        if (counters[i].name)
            vkw_metrics_family(metrics, counters[i].name, counters[i].help);
        const char *cause = counters[i].cause;
        double unit = counters[i].counter == VKW__COUNTER__SAVED_US ? 1e-6 : 1;
        for (const struct app *app = store_apps(store); app; app = app->next)
            if (app->listed)
                vkw_metrics_sample(metrics,
                                   VKW_LABELS("app", app->name, cause ? "cause" : NULL, cause),
                                   (double)app->counters[counters[i].counter] * unit);
    }
    vkw_metrics_family(metrics, "app_pack_bytes", "An app's packs, for every target.");
    for (const struct app *app = store_apps(store); app; app = app->next)
        if (app->listed)
            vkw_metrics_sample(metrics, VKW_LABELS("app", app->name),
                               (double)store_app_bytes(store, app));
}

static void write_metrics(struct daemon *daemon, struct vkw_buffer *out)
{
    struct vkw_metrics metrics = {out, "vkwarm_"};
    vkw_metrics_family(&metrics, "build_info", "The daemon's release.");
    vkw_metrics_sample(&metrics, VKW_LABELS("version", VKW_VERSION), 1);
    uint64_t backlog = background_prime_backlog(daemon->background_prime);
    struct pool_status pool = pool_status(daemon->pool);
    struct sync_status fleet;
    sync_status(daemon->sync, &fleet);
    struct vkw_target target;
    const struct {
        const char *name, *help;
        uint64_t value;
    } singles[] = {
        {"connections", "Clients that are connected.", server_connections(daemon->server)},
        {"device_found", "1 if the last look found a Vulkan device.",
         device_probe_default_cached(daemon->probe, &target)},
        {"workers", "Workers that are running.", pool.workers},
        {"jobs", "Compiles that wait or run.", backlog + pool.jobs},
        {"held_back", "1 while background work is paused or backs off.", pool.held_back[0] != 0},
        {"compiled_total", "Pipelines that workers compiled.", pool.compiled},
        {"compile_failures_total", "Compiles that failed, crashed or hung.", pool.failed},
        {"disk_bytes", "What the state folder takes.",
         vkw_folder_usage(store_folder(daemon->store))},
        {"disk_budget_bytes", "The budget for that, or 0 for none.", daemon->config.disk_budget},
        {"disk_full", "1 if the last write was refused for want of room.",
         budget_problem(daemon->budget).message[0] != 0},
        {"sync_joined", "1 if the daemon belongs to a fleet.", fleet.fleet.text[0] != 0},
        {"sync_failing", "1 if the last sync had a problem.", fleet.problem.text[0] != 0},
    };
    for (size_t i = 0; i < VKW_COUNT(singles); i++)
        vkw_metrics_single(&metrics, singles[i].name, singles[i].help, (double)singles[i].value);
    write_apps(&metrics, daemon->store);
}

static size_t admit(void *context, const struct http_request *request,
                    struct http_response *response)
{
    (void)context;
    if (strcmp(request->path, "/metrics") != 0 && strcmp(request->path, "/health") != 0)
        http_refuse(response, 404, "there are /metrics and /health");
    else if (request->method != HTTP_GET)
        http_refuse(response, 405, "this path takes GET");
    return 0;
}

/* An absent fleet or device leaves the daemon serving what it has, so neither is ill health. */
static void handle(void *context, const struct http_request *request,
                   struct http_response *response)
{
    struct daemon *daemon = context;
    if (strcmp(request->path, "/health") == 0) {
        struct vkw_error problem = budget_problem(daemon->budget);
        http_refuse(response, problem.message[0] ? 503 : 200,
                    problem.message[0] ? problem.message : "ok");
        return;
    }
    response->status = 200;
    response->content_type = VKW_METRICS_TYPE;
    write_metrics(daemon, &response->body);
}

enum vkw_code metrics_start(struct daemon *daemon, struct vkw_error *err)
{
    const char *setting = daemon->config.metrics;
    if (!setting || !setting[0])
        return VKW_OK;
    struct vkw_address address;
    if (vkw_address_parse(vkw_path("tcp:%s", setting).text, &address, NULL) != VKW_OK)
        return vkw_fail(err, VKW_INVALID, "metrics: \"%s\" is not HOST:PORT", setting);
    struct http_options options = {address.place.text, address.port,     .small = true,
                                   .admit = admit,     .handle = handle, .context = daemon};
    return vkw_wrap(err, http_start(&options, &daemon->metrics, err), "metrics");
}

void metrics_stop(struct daemon *daemon)
{
    if (daemon->metrics)
        http_stop(daemon->metrics);
    daemon->metrics = NULL;
}
