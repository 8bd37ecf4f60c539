/* What members say of themselves: their targets, the apps they want, and their hits and misses.
 * It is their word alone, so it informs operators and decides nothing. */
#ifndef VKW_FLEET_MEMBERS_REPORTS_H
#define VKW_FLEET_MEMBERS_REPORTS_H

#include "fleet/config/fleet.h"

enum vkw_code report_check(const Vkw__Report *report, struct vkw_error *err);

/* Visits each machine's last report, whose targets are well formed. It lasts for the visit. */
typedef enum vkw_code report_visit(void *context, const Vkw__Report *report, struct vkw_error *err);
enum vkw_code reports_each(const struct fleet *fleet, report_visit *visit, void *context,
                           struct vkw_error *err);

#endif
