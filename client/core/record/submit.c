#include "client/core/record/submit.h"

#include <stdlib.h>

#define ROUNDS_MAX (VKW_DEPTH_MAX + 2)

struct submit_item *submit_item_create(struct node *node, struct vkw_bytes alias)
{
    struct submit_item *submit_item = node ? calloc(1, sizeof *submit_item + alias.size) : NULL;
    if (!submit_item)
        return NULL;
    submit_item->node = node_hold(node);
    submit_item->alias_size = alias.size;
    if (alias.size)
        memcpy(submit_item->alias, alias.data, alias.size);
    return submit_item;
}

struct submit_item *submit_item_of_module(const struct vkw_hash *name, struct vkw_bytes spirv,
                                          struct vkw_bytes alias)
{
    const struct vkw_bytes none = {0};
    struct node *node =
        node_create(&(struct vkw_named){.ref = {VKW_KIND_MODULE, *name}}, spirv, none, none);
    struct submit_item *submit_item = submit_item_create(node, alias);
    node_release(node);
    return submit_item;
}

void submit_items_destroy(struct submit_item *first)
{
    while (first) {
        struct submit_item *next = first->next;
        node_release(first->node);
        free(first);
        first = next;
    }
}

struct submit_item **submit_items_cut(struct submit_item **first, size_t count)
{
    for (size_t bytes = 0; *first && count && bytes < DELIVERY_BYTES; count--) {
        bytes += (*first)->node->size;
        first = &(*first)->next;
    }
    return first;
}

/* One Submit and its repeats. `missed` holds for a whole request, so a list takes two shipments:
 * the modules with the missed uses, then the other uses. */
struct shipment {
    const struct delivery *delivery;
    struct submit_item *first;
    bool missed;
    struct vkw_arena arena;
    struct vkw_map unsent; /* names to nodes */
    Vkw__Submit submit;
};

static void shipment_finish(struct shipment *shipment)
{
    vkw_arena_finish(&shipment->arena);
    vkw_map_finish(&shipment->unsent);
}

static bool is_due(const struct shipment *shipment, const struct submit_item *submit_item)
{
    return !submit_item->delivered && !submit_item->node->stranger_count &&
           shipment->missed == (submit_item->missed || submit_item_is_module(submit_item));
}

static void stock(struct shipment *shipment, const struct node *node, unsigned depth)
{
    bool added = false;
    const struct node **slot = node->size && depth <= VKW_DEPTH_MAX
                                   ? vkw_map_put(&shipment->unsent, &node->named.ref.name, &added)
                                   : NULL;
    if (!slot || !added)
        return;
    *slot = node;
    for (uint32_t i = 0; i < node->child_count; i++)
        stock(shipment, node->children[i], depth + 1);
}

/* What an object refers to is small and likely to be new too, so it goes along to save a round. */
static void attach(struct shipment *shipment, const struct vkw_hash *name, unsigned depth)
{
    const struct node **slot = vkw_map_get(&shipment->unsent, name);
    if (!slot || depth > VKW_DEPTH_MAX || shipment->submit.n_objects == VKW_BATCH_MAX)
        return;
    const struct node *node = *slot;
    vkw_map_remove(&shipment->unsent, name);
    VKW_PUSH(&shipment->arena, &shipment->submit, objects, vkw_binary(node_bytes(node)));
    for (uint32_t i = 0; i < node->child_count; i++)
        attach(shipment, &node->children[i]->named.ref.name, depth + 1);
}

static void list_submit_item(struct shipment *shipment, const struct submit_item *submit_item)
{
    struct vkw_arena *arena = &shipment->arena;
    ProtobufCBinaryData name = vkw_binary_hash(&submit_item->node->named.ref.name);
    if (submit_item_is_module(submit_item)) {
        VKW_PUSH(arena, &shipment->submit, modules, name);
        Vkw__Alias *alias =
            submit_item->alias_size ? vkw_message_create(&vkw__alias__descriptor, arena) : NULL;
        if (alias) {
            alias->key = vkw_binary(VKW_BYTES(submit_item->alias, submit_item->alias_size));
            alias->module = name;
            VKW_PUSH(arena, &shipment->submit, aliases, alias);
        }
        return;
    }
    Vkw__Use *use = vkw_message_create(&vkw__use__descriptor, arena);
    if (use) {
        use->recipe = name;
        use->profile = vkw_binary_hash(&shipment->delivery->profile->named.ref.name);
        VKW_PUSH(arena, &shipment->submit, uses, use);
    }
}

/* Starts a request with the names of all that is due. False if nothing is. */
static bool list_due(struct shipment *shipment)
{
    vkw_arena_clear(&shipment->arena);
    vkw__submit__init(&shipment->submit);
    shipment->submit.missed = shipment->missed;
    shipment->submit.priming = shipment->delivery->priming;
    for (const struct submit_item *submit_item = shipment->first; submit_item;
         submit_item = submit_item->next)
        if (is_due(shipment, submit_item))
            list_submit_item(shipment, submit_item);
    return shipment->submit.n_modules || shipment->submit.n_uses;
}

static struct shipment shipment_of(const struct delivery *delivery, struct submit_item *first,
                                   bool missed)
{
    struct shipment shipment = {delivery, first, missed,
                                .unsent = VKW_MAP(struct vkw_hash, const struct node *)};
    if (delivery->profile)
        stock(&shipment, delivery->profile, 0);
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (is_due(&shipment, submit_item))
            stock(&shipment, submit_item->node, 0);
    return shipment;
}

static void note_outcomes(struct shipment *shipment, const Vkw__Submitted *answer)
{
    size_t use = 0;
    for (struct submit_item *submit_item = shipment->first; submit_item;
         submit_item = submit_item->next) {
        if (!is_due(shipment, submit_item))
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
                                 VKW_BYTES(&submit_item->node->named.ref.name, VKW_HASH_SIZE));
    }
    if (shipment->delivery->reason && *answer->reason)
        vkw_error_set(shipment->delivery->reason, VKW_OK, "%s", answer->reason);
}

static enum vkw_code ship(const struct delivery *delivery, struct submit_item *first, bool missed,
                          struct vkw_error *err)
{
    VKW_AUTO(shipment) shipment = shipment_of(delivery, first, missed);
    Vkw__Reply *reply = NULL;
    for (int round = 0; round < ROUNDS_MAX && list_due(&shipment); round++) {
        struct vkw_hash name;
        for (size_t i = 0; reply && i < reply->submitted->n_missing; i++)
            if (vkw_hash_from(&name, VKW_FIELD(reply->submitted->missing[i])))
                attach(&shipment, &name, 0);
        if (shipment.arena.failed)
            break;
        if (reply && !shipment.submit.n_objects)
            return VKW_OK;
        VKW_TRY(line_call(delivery->line, LINE_REQUEST(SUBMIT, submit, &shipment.submit),
                          VKW__REPLY__BODY_SUBMITTED, &reply, err));
        if (reply->submitted->n_outcomes != shipment.submit.n_uses)
            return line_reject(delivery->line, err);
        note_outcomes(&shipment, reply->submitted);
    }
    return shipment.arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code deliver(const struct delivery *delivery, struct submit_item *first,
                      struct vkw_error *err)
{
    VKW_TRY(ship(delivery, first, true, err));
    return ship(delivery, first, false, err);
}

static bool ship_blindly(const struct delivery *delivery, struct submit_item *first, bool missed)
{
    VKW_AUTO(shipment) shipment = shipment_of(delivery, first, missed);
    if (!list_due(&shipment))
        return true;
    attach(&shipment, &delivery->profile->named.ref.name, 0);
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (is_due(&shipment, submit_item))
            attach(&shipment, &submit_item->node->named.ref.name, 0);
    return vkw_client_send(&delivery->line->client, LINE_REQUEST(SUBMIT, submit, &shipment.submit),
                           0, NULL) == VKW_OK;
}

bool deliver_blindly(const struct delivery *delivery, struct submit_item *first)
{
    return ship_blindly(delivery, first, true) && ship_blindly(delivery, first, false);
}

static void rename_use(struct submit_item *submit_item, const struct vkw_hash *modules)
{
    for (uint32_t i = 0; i < submit_item->node->stranger_count; i++)
        if (vkw_hash_equal(&modules[i], &(struct vkw_hash){0}))
            return;
    struct node *resolved = node_resolve(submit_item->node, modules);
    if (resolved) {
        node_release(submit_item->node);
        submit_item->node = resolved;
    }
}

enum vkw_code deliver_strangers(struct line *line, struct submit_item *first, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) strangers = {0};
    VKW_AUTO(vkw_buffer) modules = {0};
    for (const struct submit_item *submit_item = first; submit_item;
         submit_item = submit_item->next)
        if (submit_item->node->stranger_count)
            vkw_buffer_append(&strangers, node_strangers(submit_item->node),
                              submit_item->node->stranger_count * sizeof(struct vkw_identifier));
    size_t count = strangers.size / sizeof(struct vkw_identifier);
    if (!count)
        return VKW_OK;
    struct vkw_hash *names = vkw_buffer_extend(&modules, count * sizeof *names);
    if (!names || strangers.failed)
        return vkw_fail_memory(err);
    for (size_t at = 0; at < count; at += VKW_BATCH_MAX)
        VKW_TRY(line_find_modules(line, (const struct vkw_identifier *)strangers.data + at,
                                  VKW_MIN(count - at, VKW_BATCH_MAX), names + at, err));
    for (struct submit_item *submit_item = first; submit_item; submit_item = submit_item->next) {
        uint32_t used = submit_item->node->stranger_count;
        if (used)
            rename_use(submit_item, names);
        names += used;
    }
    return VKW_OK;
}
