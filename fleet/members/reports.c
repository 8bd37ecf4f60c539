#include "fleet/members/reports.h"

#include "lib/recipe/target.h"
#include "lib/util/text.h"

struct reading {
    const struct fleet *fleet;
    report_visit *visit;
    void *context;
};

enum vkw_code report_check(const Vkw__Report *report, struct vkw_error *err)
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

/* A report that is damaged or gone is passed over: its machine will send another. */
static enum vkw_code read_item(void *context, const struct storage_item *item,
                               struct vkw_error *err)
{
    const struct reading *reading = context;
    struct storage *storage = reading->fleet->storage;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {0};
    enum vkw_code code = storage->get(storage, item->key, 2 * VKW_REPORT_MAX, &bytes, NULL, err);
    if (code != VKW_OK)
        return code == VKW_NOT_FOUND || code == VKW_LIMIT ? VKW_OK : code;
    void *report;
    if (vkw_metadata_parse(&vkw__report__descriptor, VKW_VIEW(bytes), NULL, &arena, &report,
                           NULL) ||
        report_check(report, NULL))
        return VKW_OK;
    return reading->visit(reading->context, report, err);
}

enum vkw_code reports_each(const struct fleet *fleet, report_visit *visit, void *context,
                           struct vkw_error *err)
{
    return fleet->storage->list(fleet->storage, "reports", read_item,
                                &(struct reading){fleet, visit, context}, err);
}
