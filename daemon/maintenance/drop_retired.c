#include "daemon/maintenance/drop_retired.h"

#include <inttypes.h>

#include "daemon/store/retired.h"
#include "lib/util/log.h"

static enum vkw_code add_use(void *context, const struct vkw_pipeline_key *use, bool links,
                             struct vkw_error *err)
{
    (void)links;
    struct vkw_buffer *uses = context;
    vkw_buffer_append(uses, use, sizeof *use);
    return uses->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code drop_retired(struct store *store, struct app *app, bool *dropped,
                           struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) list = {0};
    VKW_TRY(store_each_retired_use(store, app, add_use, &list, err));
    const struct vkw_pipeline_key *uses = (const void *)list.data;
    size_t count = VKW_LENGTH(list, *uses);
    if (!count)
        return VKW_OK;
    uint64_t unshared;
    VKW_TRY(store_remove_uses(store, app, uses, count, &unshared, err));
    vkw_log(unshared ? VKW_LOG_WARNING : VKW_LOG_INFO,
            "%s: evicted %zu retired pipelines to stay within the disk budget; %" PRIu64
            " of them were only on this machine. `vkwarm pin` would have kept them",
            app->name, count, unshared);
    *dropped = true;
    return VKW_OK;
}
