/* Storing what a member reports. */
#include <time.h>

#include "fleet/catalog/apps.h"
#include "fleet/members/reports.h"
#include "fleet/server/handlers.h"

/* Machines that share an invite share this many reports, which bounds what a member can store. */
#define SLOTS 4096

static const Vkw__Report__App *find_app(const Vkw__Report *report, const char *name)
{
    for (size_t i = 0; report && i < report->n_apps; i++)
        if (strcmp(report->apps[i]->name, name) == 0)
            return report->apps[i];
    return NULL;
}

/* An app was used if the machine's last report said something else of it. */
static enum vkw_code stamp_use(struct http_call *call, const char *key, Vkw__Report *report,
                               struct vkw_error *err)
{
    struct fleet_server *server = call->server;
    struct storage_version version;
    void *last = NULL;
    if (report->n_apps)
        VKW_TRY(catalog_read_note(server->fleet, key, &vkw__report__descriptor, &call->arena, &last,
                                  &version, err));
    for (size_t i = 0; i < report->n_apps; i++) {
        Vkw__Report__App *app = report->apps[i];
        const Vkw__Report__App none = VKW__REPORT__APP__INIT, *before = find_app(last, app->name);
        before = before ? before : &none;
        bool used = app->hits != before->hits || app->misses != before->misses ||
                    app->subscribed > before->subscribed;
        app->used = used ? catalog_now_ms() : before->used;
        struct vkw_hash hash = vkw_app_hash(app->name);
        if (used && server_app(server, &hash).evicted)
            VKW_TRY(apps_change(server->fleet, app->name, APP_REVIVE, err));
    }
    return VKW_OK;
}

enum vkw_code serve_report(struct http_call *call, struct vkw_error *err)
{
    void *message;
    VKW_TRY(call_parse(call, &vkw__report__descriptor, &message, err));
    Vkw__Report *report = message;
    VKW_TRY(report_check(report, err));
    size_t kept = 0;
    for (size_t i = 0; i < report->n_apps; i++) {
        struct vkw_hash app = vkw_app_hash(report->apps[i]->name);
        if (member_covers(call->member, &app, NULL))
            report->apps[kept++] = report->apps[i];
    }
    report->n_apps = kept;
    report->member = call->member->name;
    report->time = (uint64_t)time(NULL);
    report->builder = report->builder && call->member->role == VKW_ROLE_BUILDER;

    struct member_id id = member_id_of(report->member);
    struct vkw_path key = vkw_path("reports/%s/%03x", vkw_hex(VKW_BYTES(&id, sizeof id)).text,
                                   vkw_load32(report->machine.data) % SLOTS);
    VKW_TRY(stamp_use(call, key.text, report, err));
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_metadata_write(report, NULL, &bytes, err));
    struct storage *storage = call->server->fleet->storage;
    return storage->put(storage, key.text, VKW_VIEW(bytes), NULL, err);
}
