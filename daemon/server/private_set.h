/* The pack sets of a caller's private targets (daemon/store/private_target.h). */
#ifndef VKW_DAEMON_SERVER_PRIVATE_SET_H
#define VKW_DAEMON_SERVER_PRIVATE_SET_H

#include "daemon/server/call.h"

/* VKW_DENIED unless the caller has shown an owner. */
enum vkw_code call_check_owner(const struct call *call, struct vkw_error *err);
/* The caller's own pack set on top of `shared`. VKW_DENIED if it has shown no owner. Does not
 * block. */
enum vkw_code call_private_set(struct call *call, struct pack_set *shared, struct pack_set **set,
                               struct vkw_error *err);
/* What would serve the caller's programs: that pack set if it has any blobs, else `shared`. */
struct pack_set *call_serving_set(struct call *call, struct pack_set *shared);

#endif
