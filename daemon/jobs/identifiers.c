#include "daemon/jobs/identifiers.h"

#define PART_BYTES (4 * VKW_MIB)

/* Modules on their way to a worker. */
struct naming {
    struct pool *pool;
    const struct vkw_target *target;
    struct task *task;
    struct vkw_arena arena;
    Vkw__NameModules request;
    struct vkw_identifier *only; /* if set, the answer goes here and not to the store */
};

static enum vkw_code run(struct supervisor *supervisor, const struct job_request *request,
                         struct result *result, struct vkw_error *err)
{
    (void)result;
    struct naming *naming = request->data;
    struct store *store = pool_store(supervisor->context);
    Vkw__WorkerRequest message = VKW__WORKER_REQUEST__INIT;
    message.body_case = VKW__WORKER_REQUEST__BODY_NAME_MODULES;
    message.name_modules = &naming->request;
    Vkw__WorkerReply *reply;
    VKW_TRY(supervisor_call_twice(supervisor, &message, &reply, err));

    VKW_AUTO(vkw_batch) batch = {0};
    for (size_t i = 0; i < naming->request.n_modules; i++) {
        struct vkw_hash module = vkw_hash_of(VKW_FIELD(naming->request.modules[i]));
        struct vkw_identifier identifier;
        if (i >= reply->n_identifiers ||
            !vkw_identifier_from(&identifier, VKW_FIELD(reply->identifiers[i]->identifier)))
            return vkw_fail(err, VKW_DRIVER, "the driver gave a module no identifier");
        if (naming->only)
            *naming->only = identifier;
        else
            store_put_identifier(store, &batch, naming->target->algorithm, &module, &identifier,
                                 NULL);
    }
    return vkw_db_write(store_db(store), &batch, VKW_SURVIVE_KILL, err);
}

static enum vkw_code send_part(struct naming *naming, struct vkw_error *err)
{
    static const struct job_type type = {run};
    struct job_request request = {&type, naming->target->name, .data = naming};
    enum vkw_code code = naming->arena.failed ? vkw_fail_memory(err) : VKW_OK;
    if (code == VKW_OK && naming->request.n_modules)
        code = pool_run(naming->pool, &request, naming->task, err);
    vkw_arena_finish(&naming->arena);
    naming->request.n_modules = 0;
    return code;
}

static enum vkw_code add_module(void *context, const struct vkw_hash *module, struct vkw_error *err)
{
    struct naming *naming = context;
    struct store *store = pool_store(naming->pool);
    struct vkw_identifier identifier;
    VKW_AUTO(vkw_buffer) spirv = {0};
    if (store_find_identifier((struct store_view){store}, naming->target->algorithm, module,
                              &identifier, NULL) == VKW_OK ||
        store_load(store, &(struct vkw_ref){VKW_KIND_MODULE, *module}, &spirv, NULL) != VKW_OK)
        return task_check(naming->task, err);
    VKW_PUSH(&naming->arena, &naming->request, modules,
             vkw_binary_copy(&naming->arena, spirv.data, spirv.size));
    return naming->arena.used < PART_BYTES ? VKW_OK : send_part(naming, err);
}

static enum vkw_code send_last_part(struct naming *naming, enum vkw_code code,
                                    struct vkw_error *err)
{
    if (code == VKW_OK)
        return send_part(naming, err);
    vkw_arena_finish(&naming->arena);
    return code;
}

enum vkw_code name_spirv(struct pool *pool, const struct vkw_target *target, struct vkw_bytes spirv,
                         struct task *task, struct vkw_identifier *identifier,
                         struct vkw_error *err)
{
    struct naming naming = {pool, target, task, {0}, VKW__NAME_MODULES__INIT, identifier};
    VKW_PUSH(&naming.arena, &naming.request, modules, vkw_binary(spirv));
    return send_part(&naming, err);
}

enum vkw_code name_modules(struct pool *pool, const struct vkw_target *target,
                           const struct vkw_hash *modules, size_t count, struct task *task,
                           struct vkw_error *err)
{
    struct naming naming = {pool, target, task, {0}, VKW__NAME_MODULES__INIT};
    enum vkw_code code = VKW_OK;
    for (size_t i = 0; i < count && code == VKW_OK; i++)
        code = add_module(&naming, &modules[i], err);
    return send_last_part(&naming, code, err);
}

static uint64_t stamp(const struct vkw_target *target, const struct app *app)
{
    return vkw_checksum(target->algorithm, VKW_UUID_SIZE, app->modules_added);
}

enum vkw_code name_app(struct pool *pool, const struct vkw_target *target, struct app *app,
                       struct task *task, struct vkw_error *err)
{
    uint64_t at_start = stamp(target, app);
    struct naming naming = {pool, target, task, {0}, VKW__NAME_MODULES__INIT};
    enum vkw_code code =
        store_each_object(pool_store(pool), app, VKW_KIND_MODULE, add_module, &naming, err);
    VKW_TRY(send_last_part(&naming, code, err));
    app->named = at_start;
    return VKW_OK;
}

bool name_app_is_done(const struct vkw_target *target, const struct app *app)
{
    return app->named == stamp(target, app);
}
