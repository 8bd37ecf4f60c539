/* What one reporter's invite may add to the fleet, and how often it may ask. Builders are trusted
 * with more than that, and have no quota. */
#ifndef VKW_FLEET_SERVER_REPORTER_QUOTA_H
#define VKW_FLEET_SERVER_REPORTER_QUOTA_H

#include "fleet/server/handlers.h"

/* VKW_NO_SPACE if `bytes` more for the call's app would pass a quota of its member. */
enum vkw_code reporter_quota_check(const struct http_call *call, const Vkw__Head *head,
                                   uint64_t bytes, struct vkw_error *err);
/* The same, and adds them to the member's share of the app, which the head must have. */
enum vkw_code reporter_quota_charge(const struct http_call *call, struct snapshot *snapshot,
                                    uint64_t bytes, struct vkw_error *err);
/* Counts a request that writes. False, with the refusal made, if it is one too many. */
bool reporter_quota_admit(struct http_call *call);

#endif
