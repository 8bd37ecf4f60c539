#include "client/core/record/submit.h"

#include <stdlib.h>

#define ROUNDS_MAX (VKW_DEPTH_MAX + 2)

struct submit_item *submit_item_create(struct encoded_object *object, struct vkw_bytes alias)
{
    struct submit_item *submit_item = object ? calloc(1, sizeof *submit_item + alias.size) : NULL;
    if (!submit_item)
        return NULL;
    submit_item->object = encoded_object_hold(object);
    submit_item->alias_size = alias.size;
    if (alias.size)
        memcpy(submit_item->alias, alias.data, alias.size);
    return submit_item;
}

struct submit_item *submit_item_of_module(const struct vkw_hash *name, struct vkw_bytes spirv,
                                          struct vkw_bytes alias)
{
    const struct vkw_bytes none = {0};
    struct encoded_object *object = encoded_object_create(
        &(struct vkw_named){.ref = {VKW_KIND_MODULE, *name}}, spirv, none, none);
    struct submit_item *submit_item = submit_item_create(object, alias);
    encoded_object_release(object);
    return submit_item;
}

void submit_items_destroy(struct submit_item *first)
{
    while (first) {
        struct submit_item *next = first->next;
        encoded_object_release(first->object);
        free(first);
        first = next;
    }
}

struct submit_item **submit_items_cut(struct submit_item **first, size_t count)
{
    for (size_t bytes = 0; *first && count && bytes < SUBMITTER_BYTES; count--) {
        bytes += (*first)->object->size;
        first = &(*first)->next;
    }
    return first;
}

/* One Submit and its repeats. `missed` holds for a whole request, so a list takes two requests:
 * the modules with the missed uses, then the other uses. */
struct submit_request {
    const struct submitter *submitter;
    struct submit_item *first;
    bool missed;
    struct vkw_arena arena;
    struct vkw_map unsent; /* names to objects */
    Vkw__Submit submit;
};

static void submit_request_finish(struct submit_request *submit_request)
{
    vkw_arena_finish(&submit_request->arena);
    vkw_map_finish(&submit_request->unsent);
}

static bool is_due(const struct submit_request *submit_request,
                   const struct submit_item *submit_item)
{
    return !submit_item->delivered && !submit_item->object->unresolved_count &&
           submit_request->missed == (submit_item->missed || submit_item_is_module(submit_item));
}

static void stock(struct submit_request *submit_request, const struct encoded_object *object,
                  unsigned depth)
{
    bool added = false;
    const struct encoded_object **slot =
        object->size && depth <= VKW_DEPTH_MAX
            ? vkw_map_put(&submit_request->unsent, &object->named.ref.name, &added)
            : NULL;
    if (!slot || !added)
        return;
    *slot = object;
    for (uint32_t i = 0; i < object->child_count; i++)
        stock(submit_request, object->children[i], depth + 1);
}

/* What an object refers to is small and likely to be new too, so it goes along to save a round. */
static void attach(struct submit_request *submit_request, const struct vkw_hash *name,
                   unsigned depth)
{
    const struct encoded_object **slot = vkw_map_get(&submit_request->unsent, name);
    if (!slot || depth > VKW_DEPTH_MAX || submit_request->submit.n_objects == VKW_BATCH_MAX)
        return;
    const struct encoded_object *object = *slot;
    vkw_map_remove(&submit_request->unsent, name);
    VKW_PUSH(&submit_request->arena, &submit_request->submit, objects,
             vkw_binary(encoded_object_bytes(object)));
    for (uint32_t i = 0; i < object->child_count; i++)
        attach(submit_request, &object->children[i]->named.ref.name, depth + 1);
}

static void list_submit_item(struct submit_request *submit_request,
                             const struct submit_item *submit_item)
{
    struct vkw_arena *arena = &submit_request->arena;
    ProtobufCBinaryData name = vkw_binary_hash(&submit_item->object->named.ref.name);
    if (submit_item_is_module(submit_item)) {
        VKW_PUSH(arena, &submit_request->submit, modules, name);
        Vkw__Alias *alias =
            submit_item->alias_size ? vkw_message_create(&vkw__alias__descriptor, arena) : NULL;
        if (alias) {
            alias->key = vkw_binary(VKW_BYTES(submit_item->alias, submit_item->alias_size));
            alias->module = name;
            VKW_PUSH(arena, &submit_request->submit, aliases, alias);
        }
        return;
    }
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, arena);
    if (use) {
        use->recipe = name;
        use->profile = vkw_binary_hash(&submit_request->submitter->profile->named.ref.name);
        VKW_PUSH(arena, &submit_request->submit, uses, use);
    }
}

/* Starts a request with the names of all that is due. False if nothing is. */
static bool list_due(struct submit_request *submit_request)
{
    vkw_arena_clear(&submit_request->arena);
    vkw__submit__init(&submit_request->submit);
    submit_request->submit.missed = submit_request->missed;
    submit_request->submit.priming = submit_request->submitter->priming;
    for (const struct submit_item *submit_item = submit_request->first; submit_item;
         submit_item = submit_item->next)
        if (is_due(submit_request, submit_item))
            list_submit_item(submit_request, submit_item);
    return submit_request->submit.n_modules || submit_request->submit.n_uses;
}

static struct submit_request submit_request_of(const struct submitter *submitter,
                                               struct submit_item *first, bool missed)
{
    struct submit_request submit_request = {
        submitter, first, missed,
        .unsent = VKW_MAP(struct vkw_hash, const struct encoded_object *)};
    if (submitter->profile)
        stock(&submit_request, submitter->profile, 0);
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (is_due(&submit_request, submit_item))
            stock(&submit_request, submit_item->object, 0);
    return submit_request;
}

static void note_outcomes(struct submit_request *submit_request, const Vkw__Submitted *answer)
{
    size_t use = 0;
    for (struct submit_item *submit_item = submit_request->first; submit_item;
         submit_item = submit_item->next) {
        if (!is_due(submit_request, submit_item))
            continue;
        if (!submit_item_is_module(submit_item)) {
            submit_item->outcome = answer->outcomes[use++];
            submit_item->delivered = submit_item->outcome != VKW__OUTCOME__INCOMPLETE;
            continue;
        }
        submit_item->delivered = true;
        for (size_t i = 0; i < answer->n_missing && submit_item->delivered; i++)
            submit_item->delivered =
                !vkw_bytes_equal(VKW_FIELD(answer->missing[i]),
                                 VKW_BYTES(&submit_item->object->named.ref.name, VKW_HASH_SIZE));
    }
    if (submit_request->submitter->reason && *answer->reason)
        vkw_error_set(submit_request->submitter->reason, VKW_OK, "%s", answer->reason);
}

static enum vkw_code ship(const struct submitter *submitter, struct submit_item *first, bool missed,
                          struct vkw_error *err)
{
    VKW_AUTO(submit_request) submit_request = submit_request_of(submitter, first, missed);
    Vkw__Reply *reply = NULL;
    for (int round = 0; round < ROUNDS_MAX && list_due(&submit_request); round++) {
        struct vkw_hash name;
        for (size_t i = 0; reply && i < reply->submitted->n_missing; i++)
            if (vkw_hash_from(&name, VKW_FIELD(reply->submitted->missing[i])))
                attach(&submit_request, &name, 0);
        if (submit_request.arena.failed)
            break;
        if (reply && !submit_request.submit.n_objects)
            return VKW_OK;
        VKW_TRY(connection_call(submitter->connection,
                                CONNECTION_REQUEST(SUBMIT, submit, &submit_request.submit),
                                VKW__REPLY__BODY_SUBMITTED, &reply, err));
        if (reply->submitted->n_outcomes != submit_request.submit.n_uses)
            return connection_reject(submitter->connection, err);
        note_outcomes(&submit_request, reply->submitted);
    }
    return submit_request.arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code submit_all(const struct submitter *submitter, struct submit_item *first,
                         struct vkw_error *err)
{
    VKW_TRY(ship(submitter, first, true, err));
    return ship(submitter, first, false, err);
}

static bool ship_blindly(const struct submitter *submitter, struct submit_item *first, bool missed)
{
    VKW_AUTO(submit_request) submit_request = submit_request_of(submitter, first, missed);
    if (!list_due(&submit_request))
        return true;
    attach(&submit_request, &submitter->profile->named.ref.name, 0);
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (is_due(&submit_request, submit_item))
            attach(&submit_request, &submit_item->object->named.ref.name, 0);
    return vkw_client_send(&submitter->connection->client,
                           CONNECTION_REQUEST(SUBMIT, submit, &submit_request.submit), 0,
                           NULL) == VKW_OK;
}

bool submit_without_reply(const struct submitter *submitter, struct submit_item *first)
{
    return ship_blindly(submitter, first, true) && ship_blindly(submitter, first, false);
}

static void rename_use(struct submit_item *submit_item, const struct vkw_hash *modules)
{
    for (uint32_t i = 0; i < submit_item->object->unresolved_count; i++)
        if (vkw_hash_equal(&modules[i], &(struct vkw_hash){0}))
            return;
    struct encoded_object *resolved = encoded_object_resolve(submit_item->object, modules);
    if (resolved) {
        encoded_object_release(submit_item->object);
        submit_item->object = resolved;
    }
}

enum vkw_code submit_resolve_identifiers(struct daemon_connection *connection,
                                         struct submit_item *first, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) unresolved_ids = {0};
    VKW_AUTO(vkw_buffer) modules = {0};
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (submit_item->object->unresolved_count)
            vkw_buffer_append(&unresolved_ids, encoded_object_unresolved(submit_item->object),
                              submit_item->object->unresolved_count *
                                  sizeof(struct vkw_identifier));
    size_t count = unresolved_ids.size / sizeof(struct vkw_identifier);
    if (!count)
        return VKW_OK;
    struct vkw_hash *names = vkw_buffer_extend(&modules, count * sizeof *names);
    if (!names || unresolved_ids.failed)
        return vkw_fail_memory(err);
    for (size_t at = 0; at < count; at += VKW_BATCH_MAX)
        VKW_TRY(connection_find_modules(connection,
                                        (const struct vkw_identifier *)unresolved_ids.data + at,
                                        VKW_MIN(count - at, VKW_BATCH_MAX), names + at, err));
    for (struct submit_item *submit_item = first; submit_item; submit_item = submit_item->next) {
        uint32_t used = submit_item->object->unresolved_count;
        if (used)
            rename_use(submit_item, names);
        names += used;
    }
    return VKW_OK;
}
