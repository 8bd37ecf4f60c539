/* A recipe with all that it needs, as one request to a worker. */
#ifndef VKW_WORKER_CLIENT_BUILD_REQUEST_H
#define VKW_WORKER_CLIENT_BUILD_REQUEST_H

#include "lib/recipe/object.h"
#include "lib/util/arena.h"
#include "proto/worker.pb-c.h"

struct build_request {
    Vkw__WorkerRequest request;
    Vkw__Build build;
    bool links;     /* it has pipeline libraries */
    bool has_spirv; /* some module is given as SPIR-V */
};

struct part_source {
    vkw_object_loader *load;
    /* May be NULL. It can give a pipeline its cache, give a module its identifier in place of
     * SPIR-V, and mark a part as kept.
     */
    enum vkw_code (*complete)(void *context, const struct vkw_ref *ref, Vkw__Part *part,
                              struct vkw_error *err);
    void *context;
};

enum vkw_code build_request_make(struct build_request *work, const struct vkw_hash *recipe,
                                 Vkw__Build__Mode mode, const struct part_source *source,
                                 struct vkw_arena *arena, struct vkw_error *err);

#endif
