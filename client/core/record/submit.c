#include "client/core/record/submit.h"

#include <stdlib.h>

#define ROUNDS_MAX (VKW_DEPTH_MAX + 2)

struct submit_item *submit_item_create(struct encoded_object *object, struct vkw_bytes alias)
{
    struct submit_item *item = object ? calloc(1, sizeof *item + alias.size) : NULL;
    if (!item)
        return NULL;
    item->object = encoded_object_hold(object);
    item->alias_size = alias.size;
    if (alias.size)
        memcpy(item->alias, alias.data, alias.size);
    return item;
}

struct submit_item *submit_item_of_module(const struct vkw_hash *name, struct vkw_bytes spirv,
                                          struct vkw_bytes alias)
{
    const struct vkw_bytes none = {0};
    struct encoded_object *object = encoded_object_create(
        &(struct vkw_named){.ref = {VKW_KIND_MODULE, *name}}, spirv, none, none);
    struct submit_item *item = submit_item_create(object, alias);
    encoded_object_release(object);
    return item;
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

/* One Submit and its repeats. `news` holds for a whole request, so a list takes up to three:
 * the modules with the missed uses, then the plain uses, then the rejected ones. */
struct submit_request {
    const struct submitter *submitter;
    struct submit_item *first;
    enum submit_news news;
    struct vkw_arena arena;
    struct vkw_map unsent; /* names to objects */
    Vkw__Submit submit;
};

static void submit_request_finish(struct submit_request *outgoing)
{
    vkw_arena_finish(&outgoing->arena);
    vkw_map_finish(&outgoing->unsent);
}

static bool is_due(const struct submit_request *outgoing, const struct submit_item *item)
{
    return !item->delivered && !item->object->unresolved_count &&
           outgoing->news == (submit_item_is_module(item) ? SUBMIT_MISSED : item->news);
}

static void stock(struct submit_request *outgoing, const struct encoded_object *object,
                  unsigned depth)
{
    bool added = false;
    const struct encoded_object **slot =
        object->size && depth <= VKW_DEPTH_MAX
            ? vkw_map_put(&outgoing->unsent, &object->named.ref.name, &added)
            : NULL;
    if (!slot || !added)
        return;
    *slot = object;
    for (uint32_t i = 0; i < object->child_count; i++)
        stock(outgoing, object->children[i], depth + 1);
}

/* What an object refers to is small and likely to be new too, so it goes along to save a round. */
static void attach(struct submit_request *outgoing, const struct vkw_hash *name, unsigned depth)
{
    const struct encoded_object **slot = vkw_map_get(&outgoing->unsent, name);
    if (!slot || depth > VKW_DEPTH_MAX || outgoing->submit.n_objects == VKW_BATCH_MAX)
        return;
    const struct encoded_object *object = *slot;
    vkw_map_remove(&outgoing->unsent, name);
    VKW_PUSH(&outgoing->arena, &outgoing->submit, objects,
             vkw_binary(encoded_object_bytes(object)));
    for (uint32_t i = 0; i < object->child_count; i++)
        attach(outgoing, &object->children[i]->named.ref.name, depth + 1);
}

static void list_submit_item(struct submit_request *outgoing, const struct submit_item *item)
{
    struct vkw_arena *arena = &outgoing->arena;
    ProtobufCBinaryData name = vkw_binary_hash(&item->object->named.ref.name);
    if (submit_item_is_module(item)) {
        VKW_PUSH(arena, &outgoing->submit, modules, name);
        Vkw__Alias *alias =
            item->alias_size ? vkw_message_create(&vkw__alias__descriptor, arena) : NULL;
        if (alias) {
            alias->key = vkw_binary(VKW_BYTES(item->alias, item->alias_size));
            alias->module = name;
            VKW_PUSH(arena, &outgoing->submit, aliases, alias);
        }
        return;
    }
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, arena);
    if (use) {
        use->recipe = name;
        use->profile = vkw_binary_hash(&outgoing->submitter->profile->named.ref.name);
        VKW_PUSH(arena, &outgoing->submit, uses, use);
        VKW_PUSH(arena, &outgoing->submit, captured, item->captured);
    }
}

/* Starts a request with the names of all that is due. False if nothing is. */
static bool list_due(struct submit_request *outgoing)
{
    vkw_arena_clear(&outgoing->arena);
    vkw__submit__init(&outgoing->submit);
    outgoing->submit.missed = outgoing->news == SUBMIT_MISSED;
    outgoing->submit.rejected = outgoing->news == SUBMIT_REJECTED;
    outgoing->submit.priming = outgoing->submitter->priming;
    for (const struct submit_item *item = outgoing->first; item; item = item->next)
        if (is_due(outgoing, item))
            list_submit_item(outgoing, item);
    return outgoing->submit.n_modules || outgoing->submit.n_uses;
}

static struct submit_request submit_request_of(const struct submitter *submitter,
                                               struct submit_item *first, enum submit_news news)
{
    struct submit_request outgoing = {
        submitter, first, news, .unsent = VKW_MAP(struct vkw_hash, const struct encoded_object *)};
    if (submitter->profile)
        stock(&outgoing, submitter->profile, 0);
    for (const struct submit_item *item = first; item; item = item->next)
        if (is_due(&outgoing, item))
            stock(&outgoing, item->object, 0);
    return outgoing;
}

static void note_outcomes(struct submit_request *outgoing, const Vkw__Submitted *answer)
{
    size_t use = 0;
    for (struct submit_item *item = outgoing->first; item; item = item->next) {
        if (!is_due(outgoing, item))
            continue;
        if (!submit_item_is_module(item)) {
            item->outcome = answer->outcomes[use++];
            item->delivered = item->outcome != VKW__OUTCOME__INCOMPLETE;
            continue;
        }
        item->delivered = true;
        for (size_t i = 0; i < answer->n_missing && item->delivered; i++)
            item->delivered =
                !vkw_bytes_equal(VKW_FIELD(answer->missing[i]),
                                 VKW_BYTES(&item->object->named.ref.name, VKW_HASH_SIZE));
    }
    if (outgoing->submitter->reason && *answer->reason)
        vkw_error_set(outgoing->submitter->reason, VKW_OK, "%s", answer->reason);
}

static enum vkw_code ship(const struct submitter *submitter, struct submit_item *first,
                          enum submit_news news, struct vkw_error *err)
{
    VKW_AUTO(submit_request) outgoing = submit_request_of(submitter, first, news);
    Vkw__Reply *reply = NULL;
    for (int round = 0; round < ROUNDS_MAX && list_due(&outgoing); round++) {
        struct vkw_hash name;
        for (size_t i = 0; reply && i < reply->submitted->n_missing; i++)
            if (vkw_hash_from(&name, VKW_FIELD(reply->submitted->missing[i])))
                attach(&outgoing, &name, 0);
        if (outgoing.arena.failed)
            break;
        if (reply && !outgoing.submit.n_objects)
            return VKW_OK;
        VKW_TRY(connection_call(submitter->connection,
                                CONNECTION_REQUEST(SUBMIT, submit, &outgoing.submit),
                                VKW__REPLY__BODY_SUBMITTED, &reply, err));
        if (reply->submitted->n_outcomes != outgoing.submit.n_uses)
            return connection_reject(submitter->connection, err);
        note_outcomes(&outgoing, reply->submitted);
    }
    return outgoing.arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code submit_all(const struct submitter *submitter, struct submit_item *first,
                         struct vkw_error *err)
{
    VKW_TRY(ship(submitter, first, SUBMIT_MISSED, err));
    VKW_TRY(ship(submitter, first, SUBMIT_PLAIN, err));
    return ship(submitter, first, SUBMIT_REJECTED, err);
}

static bool send_without_reply(const struct submitter *submitter, struct submit_item *first,
                               enum submit_news news)
{
    VKW_AUTO(submit_request) outgoing = submit_request_of(submitter, first, news);
    if (!list_due(&outgoing))
        return true;
    attach(&outgoing, &submitter->profile->named.ref.name, 0);
    for (const struct submit_item *item = first; item; item = item->next)
        if (is_due(&outgoing, item))
            attach(&outgoing, &item->object->named.ref.name, 0);
    return vkw_client_send(&submitter->connection->client,
                           CONNECTION_REQUEST(SUBMIT, submit, &outgoing.submit), 0, NULL) == VKW_OK;
}

bool submit_without_reply(const struct submitter *submitter, struct submit_item *first)
{
    return send_without_reply(submitter, first, SUBMIT_MISSED) &&
           send_without_reply(submitter, first, SUBMIT_PLAIN) &&
           send_without_reply(submitter, first, SUBMIT_REJECTED);
}

static void rename_use(struct submit_item *item, const struct vkw_hash *modules)
{
    for (uint32_t i = 0; i < item->object->unresolved_count; i++)
        if (vkw_hash_equal(&modules[i], &(struct vkw_hash){0}))
            return;
    struct encoded_object *resolved = encoded_object_resolve(item->object, modules);
    if (resolved) {
        encoded_object_release(item->object);
        item->object = resolved;
    }
}

enum vkw_code submit_resolve_identifiers(struct daemon_connection *connection,
                                         struct submit_item *first, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) unresolved_ids = {0};
    VKW_AUTO(vkw_buffer) modules = {0};
    for (const struct submit_item *item = first; item; item = item->next)
        if (item->object->unresolved_count)
            vkw_buffer_append(&unresolved_ids, encoded_object_unresolved(item->object),
                              item->object->unresolved_count * sizeof(struct vkw_identifier));
    size_t count = VKW_LENGTH(unresolved_ids, struct vkw_identifier);
    if (!count)
        return VKW_OK;
    struct vkw_hash *names = vkw_buffer_extend(&modules, count * sizeof *names);
    if (!names || unresolved_ids.failed)
        return vkw_fail_memory(err);
    for (size_t at = 0; at < count; at += VKW_BATCH_MAX)
        VKW_TRY(connection_find_modules(connection,
                                        (const struct vkw_identifier *)unresolved_ids.data + at,
                                        VKW_MIN(count - at, VKW_BATCH_MAX), names + at, err));
    for (struct submit_item *item = first; item; item = item->next) {
        uint32_t used = item->object->unresolved_count;
        if (used)
            rename_use(item, names);
        names += used;
    }
    return VKW_OK;
}
