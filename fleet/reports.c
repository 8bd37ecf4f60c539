#include "fleet/reports.h"

#include <time.h>

#include "fleet/apps.h"
#include "fleet/server.h"
#include "lib/recipe/target.h"
#include "lib/util/text.h"

/* Machines that share an invite share this many reports, which bounds what a member can store. */
#define SLOTS 4096

struct reading {
    const struct home *home;
    report_visit *visit;
    void *context;
};

static enum vkw_code check_report(const Vkw__Report *report, struct vkw_error *err)
{
    if (report->machine.len != VKW_HOLDER_SIZE)
        return vkw_fail(err, VKW_INVALID, "the report names no machine");
    if (report->n_apps > VKW_REPORT_APPS_MAX || report->n_targets > VKW_REPORT_TARGETS_MAX)
        return vkw_fail(err, VKW_LIMIT, "a report has at most %d apps and %d targets",
                        VKW_REPORT_APPS_MAX, VKW_REPORT_TARGETS_MAX);
    struct vkw_target target;
    for (size_t i = 0; i < report->n_targets; i++)
        VKW_TRY(vkw_target_parse(report->targets[i], &target, err));
    for (size_t i = 0; i < report->n_apps; i++)
        VKW_TRY(vkw_app_check(report->apps[i]->name, err));
    return VKW_OK;
}

static const Vkw__Report__App *find_app(const Vkw__Report *report, const char *name)
{
    for (size_t i = 0; report && i < report->n_apps; i++)
        if (strcmp(report->apps[i]->name, name) == 0)
            return report->apps[i];
    return NULL;
}

/* An app was used if the machine's last report said something else of it. */
static enum vkw_code stamp_use(struct call *call, const char *key, Vkw__Report *report,
                               struct vkw_error *err)
{
    struct server *server = call->server;
    struct storage_version version;
    void *last = NULL;
    if (report->n_apps)
        VKW_TRY(tree_read_note(server->home, key, &vkw__report__descriptor, &call->arena, &last,
                               &version, err));
    for (size_t i = 0; i < report->n_apps; i++) {
        Vkw__Report__App *app = report->apps[i];
        const Vkw__Report__App none = VKW__REPORT__APP__INIT, *before = find_app(last, app->name);
        before = before ? before : &none;
        bool used = app->hits != before->hits || app->misses != before->misses ||
                    app->subscribed > before->subscribed;
        app->used = used ? tree_now_ms() : before->used;
        struct vkw_hash hash = vkw_app_hash(app->name);
        if (used && server_app(server, &hash).evicted)
            VKW_TRY(apps_change(server->home, app->name, APP_REVIVE, err));
    }
    return VKW_OK;
}

enum vkw_code serve_report(struct call *call, struct vkw_error *err)
{
    void *message;
    VKW_TRY(call_parse(call, &vkw__report__descriptor, &message, err));
    Vkw__Report *report = message;
    VKW_TRY(check_report(report, err));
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
    VKW_TRY(vkw_document_write(report, NULL, &bytes, err));
    struct storage *storage = call->server->home->storage;
    return storage->put(storage, key.text, VKW_VIEW(bytes), NULL, err);
}

/* A report that is damaged or gone is passed over: its machine will send another. */
static enum vkw_code read_item(void *context, const struct storage_item *item,
                               struct vkw_error *err)
{
    const struct reading *reading = context;
    struct storage *storage = reading->home->storage;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    enum vkw_code code = storage->get(storage, item->key, 2 * VKW_REPORT_MAX, &bytes, NULL, err);
    if (code != VKW_OK)
        return code == VKW_NOT_FOUND || code == VKW_LIMIT ? VKW_OK : code;
    void *report;
    if (vkw_document_parse(&vkw__report__descriptor, VKW_VIEW(bytes), NULL, &arena, &report,
                           NULL) ||
        check_report(report, NULL))
        return VKW_OK;
    return reading->visit(reading->context, report, err);
}

enum vkw_code reports_each(const struct home *home, report_visit *visit, void *context,
                           struct vkw_error *err)
{
    return home->storage->list(home->storage, "reports", read_item,
                               &(struct reading){home, visit, context}, err);
}
