/* Registering and looking up modules. */
#include "client/core/record/submit.h"
#include "client/library/client.h"
#include "lib/recipe/spirv.h"
#include "lib/util/clock.h"

#define BATCH_BYTES (4 * VKW_MIB)
#define BATCH_SOURCES 512
#define REMEMBERED_MAX 100000

_Static_assert(VKWARM_ALIAS_MAX == VKW_ALIAS_MAX, "the header is out of step");
_Static_assert(VKWARM_NAME_SIZE == VKW_HASH_SIZE, "the header is out of step");
_Static_assert(VKWARM_IDENTIFIER_MAX == VKW_IDENTIFIER_MAX, "the header is out of step");

static enum vkw_code check_size(const char *what, const void *data, size_t size, size_t least,
                                size_t most, struct vkw_error *err)
{
    if (size < least || size > most)
        return vkw_fail(err, VKW_INVALID, "%s has %zu to %zu bytes, not %zu", what, least, most,
                        size);
    return size && !data ? vkw_fail(err, VKW_INVALID, "%s is null", what) : VKW_OK;
}

static enum vkw_code check_spirv(const void *spirv, size_t size, struct vkw_error *err)
{
    VKW_TRY(check_size("SPIR-V", spirv, size, VKW_SPIRV_HEADER_SIZE, VKW_MODULE_MAX, err));
    return vkw_spirv_scan(VKW_BYTES(spirv, size), NULL, err);
}

enum vkw_code source_check(const vkwarm_source *source, struct vkw_error *err)
{
    VKW_TRY(check_size("an alias", source->alias, source->alias_size, 0, VKW_ALIAS_MAX, err));
    return check_spirv(source->spirv, source->spirv_size, err);
}

static enum vkw_code check_query(const vkwarm_query *query, struct vkw_error *err)
{
    switch (query->key) {
    case VKWARM_KEY_ALIAS:
        return check_size("an alias", query->data, query->size, 1, VKW_ALIAS_MAX, err);
    case VKWARM_KEY_IDENTIFIER:
        return check_size("an identifier", query->data, query->size, 0, VKW_IDENTIFIER_MAX, err);
    case VKWARM_KEY_NAME:
        return check_size("a name", query->data, query->size, VKW_HASH_SIZE, VKW_HASH_SIZE, err);
    case VKWARM_KEY_SPIRV:
        return check_spirv(query->data, query->size, err);
    default:
        return vkw_fail(err, VKW_INVALID, "%d is no vkwarm_key", query->key);
    }
}

/* Saves the round trip when the identifier comes back in a pipeline that the packs lack. */
static void remember(vkwarm_client *client, const struct vkw_identifier *identifier,
                     const struct vkw_hash *module)
{
    fork_mutex_lock(&client->mutex);
    if (client->modules.count == REMEMBERED_MAX)
        vkw_map_finish(&client->modules);
    struct vkw_hash *slot = vkw_map_put(&client->modules, identifier, NULL);
    if (slot)
        *slot = *module;
    fork_mutex_unlock(&client->mutex);
}

struct module_lookup {
    vkwarm_client *client;
    size_t count;
    const vkwarm_query *queries;
    vkwarm_module *modules;
};

static void write_query(Vkw__Query *message, const vkwarm_query *query)
{
    ProtobufCBinaryData data = vkw_binary(VKW_BYTES(query->data, query->size));
    if (query->key == VKWARM_KEY_ALIAS)
        message->alias = data;
    else if (query->key == VKWARM_KEY_NAME)
        message->module = data;
    else if (query->key == VKWARM_KEY_SPIRV)
        message->spirv = data;
    else
        message->identifier = data;
    if (query->key == VKWARM_KEY_IDENTIFIER && query->algorithm)
        message->algorithm = vkw_binary(VKW_BYTES(query->algorithm, VKW_UUID_SIZE));
}

static void read_answer(vkwarm_client *client, const Vkw__Found *found, const Vkw__Answer *answer,
                        vkwarm_module *module)
{
    struct vkw_hash name;
    struct vkw_identifier identifier;
    if (!answer->found || !vkw_hash_from(&name, VKW_FIELD(answer->module)))
        return;
    module->found = true;
    memcpy(module->name, &name, sizeof name);
    if (found->algorithm.len != VKW_UUID_SIZE ||
        !vkw_identifier_from(&identifier, VKW_FIELD(answer->identifier)))
        return;
    module->identifier_size = identifier.size;
    memcpy(module->identifier, identifier.bytes, identifier.size);
    memcpy(module->algorithm, found->algorithm.data, VKW_UUID_SIZE);
    if (client->device_cache)
        remember(client, &identifier, &name);
}

static enum vkw_code ask(struct daemon_connection *connection, void *context, struct vkw_error *err)
{
    const struct module_lookup *batch = context;
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Lookup lookup = VKW__LOOKUP__INIT;
    lookup.queries = vkw_message_list(&vkw__query__descriptor, batch->count, &arena);
    if (!lookup.queries)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < batch->count; i++)
        if (batch->queries[i].size)
            write_query(lookup.queries[lookup.n_queries++], &batch->queries[i]);
    if (!lookup.n_queries)
        return VKW_OK;

    Vkw__Reply *reply;
    VKW_TRY(connection_call(connection, CONNECTION_REQUEST(LOOKUP, lookup, &lookup),
                            VKW__REPLY__BODY_FOUND, &reply, err));
    if (reply->found->n_answers != lookup.n_queries)
        return connection_reject(connection, err);
    for (size_t i = 0, answered = 0; i < batch->count; i++)
        if (batch->queries[i].size)
            read_answer(batch->client, reply->found, reply->found->answers[answered++],
                        &batch->modules[i]);
    return VKW_OK;
}

static enum vkw_code look_up(vkwarm_client *client, size_t count, const vkwarm_query *queries,
                             vkwarm_module *modules, struct vkw_error *err)
{
    if (!client || (count && (!queries || !modules)))
        return vkw_fail(err, VKW_INVALID, "the client, the queries or the modules are null");
    for (size_t i = 0; i < count; i++)
        VKW_TRY(vkw_wrap(err, check_query(&queries[i], err), "query %zu", i));
    for (size_t at = 0; at < count;) {
        struct module_lookup batch = {client, 0, queries + at, modules + at};
        for (size_t bytes = 0; at < count && batch.count < VKW_BATCH_MAX && bytes < BATCH_BYTES;
             batch.count++)
            bytes += queries[at++].size;
        VKW_TRY(client_run(client, ask, &batch, err));
    }
    return VKW_OK;
}

static void clear_modules(vkwarm_module *modules, size_t count)
{
    if (modules && count)
        memset(modules, 0, count * sizeof *modules);
}

vkwarm_result vkwarm_lookup(vkwarm_client *client, size_t count, const vkwarm_query *queries,
                            vkwarm_module *modules)
{
    clear_modules(modules, count);
    enum vkw_code code = look_up(client, count, queries, modules, client_error());
    if (code)
        clear_modules(modules, count);
    return client_result(code);
}

enum vkw_code client_find_module(vkwarm_client *client, const struct vkw_identifier *identifier,
                                 bool may_ask, struct vkw_hash *module, struct vkw_error *err)
{
    fork_mutex_lock(&client->mutex);
    const struct vkw_hash *known = vkw_map_get(&client->modules, identifier);
    if (known)
        *module = *known;
    fork_mutex_unlock(&client->mutex);
    if (known)
        return VKW_OK;
    const vkwarm_query query = {VKWARM_KEY_IDENTIFIER, identifier->bytes, identifier->size};
    vkwarm_module answer = {0};
    if (may_ask)
        VKW_TRY(look_up(client, 1, &query, &answer, err));
    if (!answer.found)
        return vkw_fail(err, VKW_NOT_FOUND, "no module is known to have the identifier %s",
                        vkw_hex(VKW_IDENTIFIER_VIEW(*identifier)).text);
    memcpy(module, answer.name, sizeof *module);
    return VKW_OK;
}

static enum vkw_code send_modules(struct daemon_connection *connection, void *items,
                                  struct vkw_error *err)
{
    VKW_TRY(submit_all(&(struct submitter){connection}, items, err));
    for (const struct submit_item *item = items; item; item = item->next)
        if (!item->delivered)
            return vkw_fail(err, VKW_IO, "the daemon did not keep a module");
    return VKW_OK;
}

static enum vkw_code register_batch(vkwarm_client *client, size_t count,
                                    const vkwarm_source *sources, vkwarm_module *modules,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    vkwarm_query *queries = VKW_ARENA_NEW(&arena, vkwarm_query, count);
    struct submit_item *items = NULL;
    struct submit_item **end = &items;
    enum vkw_code code = queries ? VKW_OK : vkw_fail_memory(err);
    for (size_t i = 0; i < count && !code; i++) {
        struct vkw_bytes spirv = VKW_BYTES(sources[i].spirv, sources[i].spirv_size);
        struct vkw_hash name = vkw_hash_of(spirv);
        struct submit_item *item = *end =
            submit_item_of_module(&name, spirv, VKW_BYTES(sources[i].alias, sources[i].alias_size));
        if (item) {
            queries[i] =
                (vkwarm_query){VKWARM_KEY_NAME, &item->object->named.ref.name, sizeof name};
            end = &item->next;
        } else {
            code = vkw_fail_memory(err);
        }
    }
    if (!code)
        code = client_run(client, send_modules, items, err);
    if (!code && modules)
        code = look_up(client, count, queries, modules, err);
    submit_items_destroy(items);
    return code;
}

static enum vkw_code register_all(vkwarm_client *client, size_t count, const vkwarm_source *sources,
                                  vkwarm_module *modules, struct vkw_error *err)
{
    if (!client || (count && !sources))
        return vkw_fail(err, VKW_INVALID, "the client or the sources are null");
    for (size_t i = 0; i < count; i++)
        VKW_TRY(vkw_wrap(err, source_check(&sources[i], err), "source %zu", i));
    for (size_t at = 0; at < count;) {
        size_t first = at;
        for (size_t bytes = 0; at < count && at - first < BATCH_SOURCES && bytes < BATCH_BYTES;)
            bytes += sources[at++].spirv_size;
        VKW_TRY(register_batch(client, at - first, sources + first,
                               modules ? modules + first : NULL, err));
    }
    return VKW_OK;
}

vkwarm_result vkwarm_register(vkwarm_client *client, size_t count, const vkwarm_source *sources,
                              vkwarm_module *modules)
{
    clear_modules(modules, count);
    enum vkw_code code = register_all(client, count, sources, modules, client_error());
    if (code)
        clear_modules(modules, count);
    return client_result(code);
}
