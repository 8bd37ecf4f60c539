/* What operators read: health, metrics, the status and the dashboard (docs/monitoring.md). */
#include <time.h>

#include "fleet/server/handlers.h"

#include "dashboard.h"
#include "lib/http/metrics.h"

struct column {
    const char *key, *name, *help;
    double unit;
};

static const struct column app_columns[] = {
    {"total", "app_pipelines", "Pipelines, counted once for each profile.", 1},
    {"disk_bytes", "app_disk_bytes", "Storage that the app takes.", 1},
    {"subscribers", "app_subscribers", "Machines that prefetch the app.", 1},
    {"hits", "app_reported_hits", "Hits, summed over each machine's last report.", 1},
    {"misses", "app_reported_misses", "Misses, summed likewise.", 1},
    {"saved_us", "app_reported_saved_seconds", "Time saved against a cold run, summed likewise.",
     1e-6},
};

static const char *const page_headers[] = {
    "content-security-policy:",
    ("default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
     "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
     "require-trusted-types-for 'script'"),
    "x-content-type-options:",
    "nosniff",
    "referrer-policy:",
    "no-referrer",
    NULL,
};

/* These pages name every app and member. */
static enum vkw_code admit_operator(struct http_call *call, const char *content_type,
                                    struct vkw_error *err)
{
    const char *name = call->server->fleet->settings.monitor;
    if (call->member->n_apps)
        return vkw_fail(err, VKW_DENIED, "this page takes an invite that covers every app");
    if (name[0] && strcmp(name, call->member->name) != 0)
        return vkw_fail(err, VKW_DENIED, "this page is for the member that \"monitor\" names");
    call->response->content_type = content_type;
    call->response->headers = page_headers;
    return VKW_OK;
}

enum vkw_code serve_health(struct http_call *call, struct vkw_error *err)
{
    /* Anyone may ask, so the cause goes only to members and the log. */
    if (server_check(call->server, err) != VKW_OK) {
        http_refuse(call->response, 503, "the fleet's storage cannot be read");
        return VKW_OK;
    }
    if (storage_room(call->server->unmetered->storage, err) != VKW_OK) {
        http_refuse(call->response, 503, "the fleet's disk is full");
        return VKW_OK;
    }
    call->response->content_type = "text/plain; charset=utf-8";
    vkw_buffer_printf(&call->response->body, "ok\n");
    return VKW_OK;
}

enum vkw_code serve_status(struct http_call *call, struct vkw_error *err)
{
    VKW_TRY(admit_operator(call, "application/json", err));
    return status_cache_print(&call->server->cache, STATUS_CACHE_PROMPT, &call->response->body,
                              err);
}

enum vkw_code serve_dashboard(struct http_call *call, struct vkw_error *err)
{
    static const struct {
        const char *path, *type;
        const uint8_t *data;
        size_t size;
    } files[] = {
        {"/dashboard.css", "text/css; charset=utf-8", dashboard_css, sizeof dashboard_css},
        {"/dashboard.js", "text/javascript; charset=utf-8", dashboard_js, sizeof dashboard_js},
        {"/dashboard.svg", "image/svg+xml", dashboard_svg, sizeof dashboard_svg},
        {"/", "text/html; charset=utf-8", dashboard_html, sizeof dashboard_html},
    };
    size_t at = 0;
    while (at + 1 < VKW_COUNT(files) && strcmp(files[at].path, call->request->path) != 0)
        at++;
    VKW_TRY(admit_operator(call, files[at].type, err));
    vkw_buffer_append(&call->response->body, files[at].data, files[at].size);
    return VKW_OK;
}

static void write_replica(struct vkw_metrics *metrics, struct fleet_server *server)
{
    const struct counts *counts = &server->counts;
    vkw_metrics_family(metrics, "build_info", "The server's release.");
    vkw_metrics_sample(metrics, VKW_LABELS("version", VKW_VERSION), 1);
    vkw_metrics_family(metrics, "requests_total", "Requests that this replica answered.");
    for (size_t route = 0; route < ROUTE_COUNT; route++) {
        for (unsigned kind = 2; kind < STATUS_CLASSES; kind++) {
            const char code[] = {(char)('0' + kind), 'x', 'x', '\0'};
            vkw_metrics_sample(metrics, VKW_LABELS("route", route_names[route], "code", code),
                               (double)counts->requests[route][kind]);
        }
    }
    vkw_metrics_single(metrics, "requests_running", "Requests that are in a handler now.",
                       (double)counts->running);
    vkw_metrics_single(metrics, "received_bytes_total", "Bodies of requests that were handled.",
                       (double)counts->received_bytes);
    vkw_metrics_single(metrics, "sent_bytes_total", "Bodies of replies.",
                       (double)counts->sent_bytes);
    vkw_metrics_single(metrics, "collected_bytes_total",
                       "Unused objects that this replica deleted.",
                       (double)counts->collected_bytes);
    vkw_metrics_single(metrics, "evictions_total", "Times that a target of an app was evicted.",
                       (double)counts->evictions);
    vkw_metrics_single(metrics, "budget_refusals_total", "Uploads refused for want of room.",
                       (double)counts->no_room);
    vkw_metrics_family(metrics, "http_refusals_total", "Requests that reached no handler.");
    for (size_t i = 0; i < HTTP_REFUSAL_COUNT; i++)
        vkw_metrics_sample(metrics, VKW_LABELS("cause", http_refusal_names[i]),
                           (double)counts->refusals[i]);
    if (server->certificate_ends)
        vkw_metrics_single(metrics, "certificate_expiry_seconds",
                           "Until the certificate that is being served expires.",
                           (double)(server->certificate_ends - time(NULL)));
}

static void write_apps(struct vkw_metrics *metrics, json_object *status)
{
    for (size_t i = 0; i < VKW_COUNT(app_columns); i++) {
        const struct column *column = &app_columns[i];
        vkw_metrics_family(metrics, column->name, column->help);
        VKW_JSON_EACH (app, status, "apps")
            vkw_metrics_sample(metrics, VKW_LABELS("app", vkw_json_get_text(app, "name")),
                               (double)vkw_json_get_number(app, column->key) * column->unit);
    }
    static const char *const states[] = {"ready", "missing", "failed", "unsupported"};
    vkw_metrics_family(metrics, "coverage_pipelines", "An app's pipelines on a target, by state.");
    VKW_JSON_EACH (app, status, "apps") {
        VKW_JSON_EACH (blobs, app, "targets") {
            for (size_t i = 0; i < VKW_COUNT(states); i++)
                vkw_metrics_sample(metrics,
                                   VKW_LABELS("app", vkw_json_get_text(app, "name"), "target",
                                              vkw_json_get_text(blobs, "target"), "state",
                                              states[i]),
                                   (double)vkw_json_get_number(blobs, states[i]));
        }
    }
}

static void write_fleet(struct vkw_metrics *metrics, json_object *status)
{
    static const struct column columns[] = {
        {"gathered", "status_timestamp_seconds", "When the figures below were gathered."},
        {"changed", "head_timestamp_seconds", "When the head last changed."},
        {"disk_bytes", "disk_bytes", "Storage that the fleet takes."},
        {"disk_budget", "disk_budget_bytes", "The budget for that, or 0 for none."},
    };
    for (size_t i = 0; i < VKW_COUNT(columns); i++)
        vkw_metrics_single(metrics, columns[i].name, columns[i].help,
                           (double)vkw_json_get_number(status, columns[i].key));
    vkw_metrics_single(
        metrics, "unserved_targets", "Targets that machines have and no builder serves.",
        (double)json_object_array_length(json_object_object_get(status, "unserved")));
    vkw_metrics_family(metrics, "target_machines", "Machines that reported the target lately.");
    VKW_JSON_EACH (target, status, "targets")
        vkw_metrics_sample(metrics,
                           VKW_LABELS("target", vkw_json_get_text(target, "target"), "device",
                                      vkw_json_get_text(target, "device"), "driver",
                                      vkw_json_get_text(target, "driver")),
                           (double)vkw_json_get_number(target, "machines"));
    vkw_metrics_family(metrics, "members", "Invites in good standing.");
    for (enum vkw_role role = VKW_ROLE_READER; role <= VKW_ROLE_BUILDER; role++) {
        double count = 0;
        VKW_JSON_EACH (member, status, "members")
            count += !vkw_json_get_number(member, "revoked") &&
                     strcmp(vkw_json_get_text(member, "role"), vkw_role_name(role)) == 0;
        vkw_metrics_sample(metrics, VKW_LABELS("role", vkw_role_name(role)), count);
    }
}

enum vkw_code serve_metrics(struct http_call *call, struct vkw_error *err)
{
    VKW_TRY(admit_operator(call, VKW_METRICS_TYPE, err));
    struct vkw_metrics metrics = {&call->response->body, "vkwarm_fleet_"};
    write_replica(&metrics, call->server);
    json_object *status;
    bool known =
        status_cache_read(&call->server->cache, STATUS_CACHE_PROMPT, &status, NULL) == VKW_OK;
    vkw_metrics_single(&metrics, "status_known", "1 if the fleet's status could be gathered.",
                       known);
    if (known) {
        write_fleet(&metrics, status);
        write_apps(&metrics, status);
        json_object_put(status);
    }
    return VKW_OK;
}
