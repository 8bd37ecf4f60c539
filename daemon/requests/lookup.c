/* Lookups are answered on the loop when the database has all that they need in memory, from the
 * pool when it must read, and from a thread when only a worker can name a module. */
#include "daemon/jobs/identifiers.h"
#include "daemon/jobs/proof.h"
#include "daemon/server/private_set.h"
#include "daemon/store/private_target.h"
#include "lib/recipe/spirv.h"

#define LOOP_QUERIES_MAX 64

struct lookup {
    struct call *call;
    struct store_view view;
    struct app *app; /* NULL if there is none of that name */
    struct vkw_target target;
    bool can_name; /* a worker could, and none has been asked yet */
    bool has_unknown_identifier;
    struct vkw_buffer unnamed; /* of struct vkw_hash */
};

/* The algorithm under which what the caller's side has named is filed. */
static bool find_private(const struct lookup *lookup, struct vkw_target *target)
{
    const struct peer *peer = &lookup->call->client->peer;
    if (!peer->has_owner || !lookup->app)
        return false;
    *target = lookup->target;
    private_target_make(target, &peer->owner, lookup->app);
    return true;
}

static enum vkw_code find_identified(struct lookup *lookup, const Vkw__Query *query,
                                     struct vkw_hash *module, struct vkw_error *err)
{
    struct vkw_identifier identifier;
    if (!vkw_identifier_from(&identifier, VKW_FIELD(query->identifier)))
        return vkw_fail(err, VKW_INVALID, "an identifier has 1 to 32 bytes, not %zu",
                        query->identifier.len);
    if (query->algorithm.len && query->algorithm.len != VKW_UUID_SIZE)
        return vkw_fail(err, VKW_INVALID, "an algorithm has 16 bytes, not %zu",
                        query->algorithm.len);
    const uint8_t *algorithm =
        query->algorithm.len ? query->algorithm.data : lookup->target.algorithm;
    enum vkw_code code = store_find_identified(lookup->view, algorithm, &identifier, module, err);
    struct vkw_target own;
    if (code == VKW_NOT_FOUND && !query->algorithm.len && find_private(lookup, &own))
        code = store_find_identified(lookup->view, own.algorithm, &identifier, module, err);
    lookup->has_unknown_identifier |= code == VKW_NOT_FOUND;
    return code;
}

/* Sets `module` if the query says which it is, even when the app does not have it. */
static enum vkw_code find_module(struct lookup *lookup, const Vkw__Query *query,
                                 struct vkw_hash *module, struct vkw_error *err)
{
    int given =
        !!query->alias.len + !!query->identifier.len + !!query->module.len + !!query->spirv.len;
    if (given > 1)
        return vkw_fail(err, VKW_INVALID, "a query names one alias, identifier or module");
    /* An identifier of size 0 is none. */
    if (given == 0)
        return VKW_NOT_FOUND;
    if (query->alias.len)
        return lookup->app ? store_find_alias(lookup->view, lookup->app, VKW_FIELD(query->alias),
                                              module, err)
                           : VKW_NOT_FOUND;
    if (query->identifier.len) {
        VKW_TRY(find_identified(lookup, query, module, err));
    } else if (query->module.len) {
        VKW_TRY(call_parse_hash(query->module, module, err));
    } else {
        VKW_TRY(vkw_spirv_scan(VKW_FIELD(query->spirv), NULL, err));
        *module = vkw_hash_of(VKW_FIELD(query->spirv));
    }
    return lookup->app ? store_find_module(lookup->view, lookup->app, module, err) : VKW_NOT_FOUND;
}

static enum vkw_code find_identifier(struct lookup *lookup, const Vkw__Query *query,
                                     const struct vkw_hash *module,
                                     struct vkw_identifier *identifier, struct vkw_error *err)
{
    if (query->identifier.len && !query->algorithm.len) {
        vkw_identifier_from(identifier, VKW_FIELD(query->identifier));
        return VKW_OK;
    }
    enum vkw_code code =
        store_find_identifier(lookup->view, lookup->target.algorithm, module, identifier, err);
    struct vkw_target own;
    if (code == VKW_NOT_FOUND && find_private(lookup, &own))
        code = store_find_identifier(lookup->view, own.algorithm, module, identifier, err);
    if (code != VKW_NOT_FOUND)
        return code;
    struct call *call = lookup->call;
    if (query->spirv.len && lookup->can_name && call->runs_on == EXEC_CONTEXT_THREAD)
        return name_spirv(call->daemon->pool, &lookup->target, VKW_FIELD(query->spirv), &call->task,
                          identifier, err);
    vkw_buffer_append(&lookup->unnamed, module, sizeof *module);
    return VKW_OK;
}

struct counting {
    struct pack_set *set;
    Vkw__Answer *answer;
    bool hopeless;
};

static enum vkw_code count_recipe(void *context, const struct vkw_hash *recipe,
                                  struct vkw_error *err)
{
    (void)err;
    const struct counting *counting = context;
    counting->answer->pipelines++;
    counting->answer->ready +=
        !counting->hopeless &&
        pack_set_has(counting->set, &(struct vkw_pipeline_key){*recipe}) != PACK_SET_NONE;
    return VKW_OK;
}

static enum vkw_code answer_query(struct lookup *lookup, const Vkw__Query *query,
                                  Vkw__Answer *answer, struct vkw_error *err)
{
    struct call *call = lookup->call;
    struct vkw_hash module;
    struct vkw_identifier identifier = {0};
    *answer = (Vkw__Answer)VKW__ANSWER__INIT;
    enum vkw_code code = find_module(lookup, query, &module, err);
    if (code && (code != VKW_NOT_FOUND || !query->spirv.len))
        return code == VKW_NOT_FOUND ? VKW_OK : code;
    if (lookup->target.has_identifiers)
        VKW_TRY(find_identifier(lookup, query, &module, &identifier, err));
    answer->found = code == VKW_OK;
    answer->module = vkw_binary_copy(&call->arena, &module, sizeof module);
    answer->identifier = vkw_binary_copy(&call->arena, identifier.bytes, identifier.size);
    if (!answer->found || !call->request->lookup->count_pipelines)
        return VKW_OK;
    struct compile_status compile_status;
    struct counting counting = {
        NULL, answer,
        proof_has_failed(lookup->view.store, &lookup->target.name, NULL, &compile_status)};
    VKW_TRY(call_pack_set(call, lookup->app, &lookup->target.name, &counting.set, err));
    pack_set_refresh(counting.set);
    counting.set = call_serving_set(call, counting.set);
    return store_each_recipe_of(lookup->view.store, lookup->app, &module, count_recipe, &counting,
                                err);
}

static enum vkw_code answer_all(struct lookup *lookup, Vkw__Found *found, struct vkw_error *err)
{
    const Vkw__Lookup *request = lookup->call->request->lookup;
    for (size_t i = 0; i < request->n_queries; i++) {
        enum vkw_code code = answer_query(lookup, request->queries[i], found->answers[i], err);
        if (code == VKW_UNAVAILABLE && lookup->view.peek)
            return call_escalate(lookup->call, EXEC_CONTEXT_POOL);
        VKW_TRY(code);
    }
    return VKW_OK;
}

static enum vkw_code answer_with_workers(struct lookup *lookup, Vkw__Found *found,
                                         struct vkw_error *err)
{
    struct call *call = lookup->call;
    struct probed_device device;
    lookup->can_name =
        call->runs_on == EXEC_CONTEXT_THREAD && call_device(call, &device, NULL) == VKW_OK;
    VKW_TRY(answer_all(lookup, found, err));
    bool whole_app = lookup->has_unknown_identifier && lookup->app &&
                     lookup->target.has_identifiers &&
                     !name_app_is_done(&lookup->target, lookup->app);
    if (!whole_app && !lookup->unnamed.size)
        return VKW_OK;
    if (call->runs_on != EXEC_CONTEXT_THREAD)
        return call_escalate(call, EXEC_CONTEXT_THREAD);
    if (!lookup->can_name)
        return VKW_OK;
    if (whole_app)
        VKW_TRY(name_app(call->daemon->pool, &lookup->target, lookup->app, &call->task, err));
    else
        VKW_TRY(name_modules(call->daemon->pool, &lookup->target,
                             (const void *)lookup->unnamed.data,
                             lookup->unnamed.size / VKW_HASH_SIZE, &call->task, err));
    return answer_all(lookup, found, err);
}

static bool is_light(const Vkw__Lookup *request)
{
    for (size_t i = 0; i < VKW_MIN(request->n_queries, LOOP_QUERIES_MAX); i++)
        if (request->queries[i]->spirv.len)
            return false;
    return request->n_queries <= LOOP_QUERIES_MAX && !request->count_pipelines;
}

enum vkw_code handle_lookup(struct call *call, struct vkw_error *err)
{
    const Vkw__Lookup *request = call->request->lookup;
    VKW_TRY(call_check_batch(request->n_queries, err));
    if (call->runs_on == EXEC_CONTEXT_LOOP && !is_light(request))
        return call_escalate(call, EXEC_CONTEXT_POOL);

    struct lookup lookup = {call, {call->daemon->store, call->runs_on == EXEC_CONTEXT_LOOP}};
    VKW_TRY(call_target(call, &lookup.target, err));
    enum vkw_code code = call_known_app(call, &lookup.app, err);
    if (code == VKW_NOT_FOUND)
        lookup.app = NULL;
    else
        VKW_TRY(code);

    Vkw__Found *found = call_reply(call, VKW__REPLY__BODY_FOUND);
    Vkw__Answer **answers =
        vkw_message_list(&vkw__answer__descriptor, request->n_queries, &call->arena);
    if (!found || !answers)
        return vkw_fail_memory(err);
    found->n_answers = request->n_queries;
    found->answers = answers;
    if (lookup.target.has_identifiers)
        found->algorithm = vkw_binary_copy(&call->arena, lookup.target.algorithm, VKW_UUID_SIZE);
    code = answer_with_workers(&lookup, found, err);
    vkw_buffer_finish(&lookup.unnamed);
    return code;
}
