/* Sends the outbox, a round at a time: offer its uses and aliases, offer the objects that the
 * wanted ones need, upload what is wanted, and only then take them out of the outbox. There is
 * one outbox, so what other fleets should get too is then noted as owed to each. */
#include "daemon/store/first_use.h"
#include "daemon/store/titles.h"
#include "daemon/sync/sharing.h"
#include "daemon/sync/state.h"

#define ROUND_SIZE 4096

struct alias {
    struct vkw_hash module;
    size_t size;
    uint8_t data[VKW_ALIAS_MAX];
};

struct push {
    struct fleet_session *session;
    struct app *app;
    uint64_t sent;
    const struct membership *others[SYNC_FLEETS_MAX]; /* that are sent the app */
    size_t other_count;
    uint64_t first_uses_since;
    bool owed; /* the round comes from the notes, not the outbox */
    /* Of the round. */
    struct vkw_buffer uses;    /* struct vkw_pipeline_key */
    struct vkw_buffer aliases; /* struct alias */
    struct vkw_buffer refs;    /* struct vkw_ref, each after those that it refers to */
    struct vkw_map seen;       /* of refs */
    struct vkw_map lacking;    /* names that neither side has, and all that need them */
    struct vkw_buffer body;
    struct vkw_arena arena;
};

#define ITEMS(buffer, type) ((type *)(buffer).data)
#define COUNT_OF(buffer, type) ((buffer).size / sizeof(type))

static void push_finish(struct push *push)
{
    vkw_buffer_finish(&push->uses);
    vkw_buffer_finish(&push->aliases);
    vkw_buffer_finish(&push->refs);
    vkw_map_finish(&push->seen);
    vkw_map_finish(&push->lacking);
    vkw_buffer_finish(&push->body);
    vkw_arena_finish(&push->arena);
}

static bool all_below(const uint32_t *indexes, size_t count, size_t limit)
{
    for (size_t i = 0; i < count; i++)
        if (indexes[i] >= limit)
            return false;
    return true;
}

static enum vkw_code offer(struct push *push, const Vkw__Offer *message, Vkw__Wanted **wanted,
                           struct vkw_error *err)
{
    void *reply;
    if (push->arena.failed)
        return vkw_fail_memory(err);
    VKW_TRY(session_post(push->session, push->app, "offer", message, &vkw__wanted__descriptor,
                         &push->arena, &reply, err));
    const Vkw__Wanted *got = *wanted = reply;
    if (!all_below(got->uses, got->n_uses, message->n_uses) ||
        !all_below(got->objects, got->n_objects, message->n_objects) ||
        !all_below(got->aliases, got->n_aliases, message->n_aliases))
        return vkw_fail(err, VKW_INVALID, "the fleet wants something that was not offered");
    return VKW_OK;
}

static enum vkw_code offer_round(struct push *push, Vkw__Wanted **wanted, struct vkw_error *err)
{
    Vkw__Offer message = VKW__OFFER__INIT;
    message.n_uses = COUNT_OF(push->uses, struct vkw_pipeline_key);
    message.uses = vkw_message_list(&vkw__use__descriptor, message.n_uses, &push->arena);
    for (size_t i = 0; message.uses && i < message.n_uses; i++) {
        message.uses[i]->recipe =
            vkw_binary_hash(&ITEMS(push->uses, struct vkw_pipeline_key)[i].recipe);
        message.uses[i]->profile =
            vkw_binary_hash(&ITEMS(push->uses, struct vkw_pipeline_key)[i].profile);
    }
    for (size_t i = 0; i < COUNT_OF(push->aliases, struct alias); i++)
        VKW_PUSH(&push->arena, &message, aliases,
                 vkw_binary(VKW_VIEW(ITEMS(push->aliases, struct alias)[i])));
    return offer(push, &message, wanted, err);
}

static enum vkw_code load_object(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                                 struct vkw_error *err)
{
    return store_load(((struct push *)context)->session->store, ref, out, err);
}

static enum vkw_code list_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                 struct vkw_error *err)
{
    (void)bytes;
    struct push *push = context;
    vkw_buffer_append(&push->refs, ref, sizeof *ref);
    return push->refs.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code list_leaf(struct push *push, enum vkw_kind kind, const struct vkw_hash *name,
                               struct vkw_error *err)
{
    struct vkw_ref ref = {(uint8_t)kind, *name};
    bool added;
    if (!vkw_map_put(&push->seen, &ref, &added))
        return vkw_fail_memory(err);
    return added ? list_object(push, &ref, VKW_BYTES(NULL, 0), err) : VKW_OK;
}

static enum vkw_code mark_lacking(struct push *push, const struct vkw_hash *name,
                                  struct vkw_error *err)
{
    return vkw_map_put(&push->lacking, name, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code list_needs(struct push *push, const Vkw__Wanted *wanted, struct vkw_error *err)
{
    struct vkw_walk walk = {load_object, list_object, .context = push, .seen = &push->seen};
    for (size_t i = 0; i < wanted->n_uses; i++) {
        const struct vkw_pipeline_key *use =
            &ITEMS(push->uses, struct vkw_pipeline_key)[wanted->uses[i]];
        VKW_TRY(list_leaf(push, VKW_KIND_PROFILE, &use->profile, err));
        enum vkw_code code = vkw_object_walk(&walk, &use->recipe, err);
        VKW_TRY(code == VKW_NOT_FOUND ? mark_lacking(push, &use->recipe, err) : code);
    }
    for (size_t i = 0; i < wanted->n_aliases; i++)
        VKW_TRY(list_leaf(push, VKW_KIND_MODULE,
                          &ITEMS(push->aliases, struct alias)[wanted->aliases[i]].module, err));
    return VKW_OK;
}

/* Leaves in `refs` only those that the fleet wants, in their order. */
static enum vkw_code offer_objects(struct push *push, struct vkw_error *err)
{
    struct vkw_ref *refs = ITEMS(push->refs, struct vkw_ref);
    size_t count = COUNT_OF(push->refs, struct vkw_ref), kept = 0;
    bool *is_wanted = VKW_ARENA_NEW(&push->arena, bool, count);
    if (!is_wanted)
        return vkw_fail_memory(err);
    for (size_t first = 0; first < count; first += VKW_OFFER_MAX) {
        Vkw__Offer message = VKW__OFFER__INIT;
        for (size_t i = first; i < VKW_MIN(count, first + VKW_OFFER_MAX); i++)
            VKW_PUSH(&push->arena, &message, objects, vkw_binary_hash(&refs[i].name));
        Vkw__Wanted *wanted;
        VKW_TRY(offer(push, &message, &wanted, err));
        for (size_t i = 0; i < wanted->n_objects; i++)
            is_wanted[first + wanted->objects[i]] = true;
    }
    for (size_t i = 0; i < count; i++)
        if (is_wanted[i])
            refs[kept++] = refs[i];
    push->refs.size = kept * sizeof *refs;
    return VKW_OK;
}

static enum vkw_code send_record(struct push *push, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    vkw_record_write(&push->body, record);
    if (push->body.size < VKW_UPLOAD_FULL)
        return VKW_OK;
    VKW_TRY(task_progress(push->session->task, "upload", push->sent, 0, err));
    return session_upload(push->session, push->app, NULL, &push->body, err);
}

static enum vkw_code send_object(struct push *push, const struct vkw_ref *ref,
                                 struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    enum vkw_code code = store_load(push->session->store, ref, &bytes, err);
    if (code == VKW_NOT_FOUND)
        return mark_lacking(push, &ref->name, err);
    VKW_TRY(code);
    struct vkw_object object;
    VKW_TRY(vkw_object_parse(VKW_VIEW(bytes), &object, err));
    for (size_t i = 0; i < object.ref_count; i++)
        if (vkw_map_get(&push->lacking, &object.refs[i].name))
            return mark_lacking(push, &ref->name, err);
    return send_record(push, &(struct vkw_record){VKW_RECORD_OBJECT, .data = VKW_VIEW(bytes)}, err);
}

static bool is_lacking(const struct push *push, const struct vkw_pipeline_key *use)
{
    return vkw_map_get(&push->lacking, &use->recipe) || vkw_map_get(&push->lacking, &use->profile);
}

/* Its position costs next to nothing here, where the recipe's name has just been written. */
static enum vkw_code send_use(struct push *push, const struct vkw_pipeline_key *use,
                              struct vkw_error *err)
{
    struct first_use first;
    VKW_TRY(
        send_record(push, &(struct vkw_record){VKW_RECORD_USE, use->recipe, use->profile}, err));
    if (!store_find_first_use(push->session->store, push->app, &use->recipe, &first))
        return VKW_OK;
    return send_record(
        push, &(struct vkw_record){VKW_RECORD_FIRST_USE, use->recipe, .number = first.position},
        err);
}

/* Modules go first, so that the recipes end up together, where they compress best. */
static enum vkw_code send_wanted(struct push *push, const Vkw__Wanted *wanted,
                                 struct vkw_error *err)
{
    const struct vkw_ref *refs = ITEMS(push->refs, struct vkw_ref);
    for (int modules = 1; modules >= 0; modules--)
        for (size_t i = 0; i < COUNT_OF(push->refs, struct vkw_ref); i++)
            if ((refs[i].kind == VKW_KIND_MODULE) == modules)
                VKW_TRY(send_object(push, &refs[i], err));
    for (size_t i = 0; i < wanted->n_uses; i++) {
        const struct vkw_pipeline_key *use =
            &ITEMS(push->uses, struct vkw_pipeline_key)[wanted->uses[i]];
        if (!is_lacking(push, use))
            VKW_TRY(send_use(push, use, err));
    }
    for (size_t i = 0; i < wanted->n_aliases; i++) {
        const struct alias *alias = &ITEMS(push->aliases, struct alias)[wanted->aliases[i]];
        struct vkw_record record = {VKW_RECORD_ALIAS, alias->module, .data = VKW_VIEW(*alias)};
        if (!vkw_map_get(&push->lacking, &alias->module))
            VKW_TRY(send_record(push, &record, err));
    }
    return session_upload(push->session, push->app, NULL, &push->body, err);
}

static void settle(const struct push *push, struct vkw_batch *batch, enum state_kind kind,
                   struct vkw_bytes name, struct vkw_bytes value)
{
    struct state_key key =
        state_key(push->session->membership, push->app, kind, name.data, name.size);
    if (push->owed)
        vkw_batch_delete(batch, VKW_VIEW(key));
    for (size_t i = 0; !push->owed && i < push->other_count; i++)
        state_put(batch, state_key(push->others[i], push->app, kind, name.data, name.size),
                  value.data, value.size);
}

static void settle_use(const struct push *push, struct vkw_batch *batch,
                       const struct vkw_pipeline_key *use)
{
    settle(push, batch, STATE_OWED_USE, VKW_BYTES(use, sizeof *use), VKW_BYTES(NULL, 0));
    if (!push->owed)
        store_mark_use_shared(batch, push->app, use);
}

static void settle_alias(const struct push *push, struct vkw_batch *batch,
                         const struct alias *alias)
{
    struct vkw_hash name = vkw_hash_of(VKW_VIEW(*alias));
    uint8_t value[VKW_HASH_SIZE + VKW_ALIAS_MAX];
    memcpy(value, &alias->module, VKW_HASH_SIZE);
    memcpy(value + VKW_HASH_SIZE, alias->data, alias->size);
    settle(push, batch, STATE_OWED_ALIAS, VKW_BYTES(&name, sizeof name),
           VKW_BYTES(value, VKW_HASH_SIZE + alias->size));
    if (!push->owed)
        store_mark_alias_shared(batch, push->app, VKW_VIEW(*alias));
}

/* What could not be sent stays in the outbox, for when the program brings its SPIR-V. */
static enum vkw_code mark_shared(struct push *push, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    const struct vkw_pipeline_key *uses = ITEMS(push->uses, struct vkw_pipeline_key);
    const struct alias *aliases = ITEMS(push->aliases, struct alias);
    for (size_t i = 0; i < COUNT_OF(push->uses, struct vkw_pipeline_key); i++)
        if (!is_lacking(push, &uses[i]))
            settle_use(push, &batch, &uses[i]);
    for (size_t i = 0; i < COUNT_OF(push->aliases, struct alias); i++)
        if (!vkw_map_get(&push->lacking, &aliases[i].module))
            settle_alias(push, &batch, &aliases[i]);
    return vkw_db_write(store_db(push->session->store), &batch, VKW_SURVIVE_KILL, err);
}

static enum vkw_code send_round(struct push *push, struct vkw_error *err)
{
    if (push->uses.failed || push->aliases.failed)
        return vkw_fail_memory(err);
    if (!push->uses.size && !push->aliases.size)
        return VKW_OK;
    /* The fleet may want nothing only because an upload that was cut off has been committed since
     * the head was fetched. */
    push->session->wrote = true;
    Vkw__Wanted *wanted;
    VKW_TRY(offer_round(push, &wanted, err));
    VKW_TRY(list_needs(push, wanted, err));
    VKW_TRY(offer_objects(push, err));
    VKW_TRY(send_wanted(push, wanted, err));
    VKW_TRY(mark_shared(push, err));
    push->sent += COUNT_OF(push->uses, struct vkw_pipeline_key);
    push_finish(push);
    return task_progress(push->session->task, "upload", push->sent, 0, err);
}

static enum vkw_code add_use(void *context, const struct vkw_pipeline_key *use, bool links,
                             struct vkw_error *err)
{
    (void)links;
    struct push *push = context;
    vkw_buffer_append(&push->uses, use, sizeof *use);
    return COUNT_OF(push->uses, struct vkw_pipeline_key) < ROUND_SIZE ? VKW_OK
                                                                      : send_round(push, err);
}

static enum vkw_code add_alias(void *context, struct vkw_bytes key, const struct vkw_hash *module,
                               struct vkw_error *err)
{
    struct push *push = context;
    struct alias alias = {*module, VKW_MIN(key.size, VKW_ALIAS_MAX)};
    memcpy(alias.data, key.data, alias.size);
    vkw_buffer_append(&push->aliases, &alias, sizeof alias);
    return COUNT_OF(push->aliases, struct alias) < ROUND_SIZE ? VKW_OK : send_round(push, err);
}

static enum vkw_code add_owed_use(void *push, struct vkw_bytes key, struct vkw_bytes value,
                                  struct vkw_error *err)
{
    (void)value;
    return key.size == sizeof(struct vkw_pipeline_key)
               ? add_use(push, (const void *)key.data, false, err)
               : VKW_OK;
}

static enum vkw_code add_owed_alias(void *push, struct vkw_bytes key, struct vkw_bytes value,
                                    struct vkw_error *err)
{
    (void)key;
    if (value.size <= VKW_HASH_SIZE)
        return VKW_OK;
    return add_alias(push, VKW_BYTES(value.data + VKW_HASH_SIZE, value.size - VKW_HASH_SIZE),
                     (const void *)value.data, err);
}

static enum vkw_code send_first_use(void *context, const struct first_use *use,
                                    struct vkw_error *err)
{
    struct push *push = context;
    if (use->first_asked_us < push->first_uses_since)
        return VKW_OK;
    return send_record(
        push, &(struct vkw_record){VKW_RECORD_FIRST_USE, use->recipe, .number = use->position},
        err);
}

/* Those that runs here have added. The fleet passes over any whose recipe it lacks, so the next
 * time starts from `began`, which was before the recipes were sent. */
static enum vkw_code send_first_uses(struct push *push, uint64_t began, struct vkw_error *err)
{
    struct fleet_session *session = push->session;
    struct state_key key = state_key(session->membership, push->app, STATE_FIRST_USES, NULL, 0);
    uint64_t epoch = session->head ? session->head->epoch : 0, sent[2];
    state_get(session->store, key, sent, sizeof sent);
    push->first_uses_since = sent[0] == epoch && sent[1] && sent[1] <= began ? sent[1] : 1;
    if (push->app->last_used < push->first_uses_since / 1000000)
        return VKW_OK;
    VKW_TRY(store_each_first_use(session->store, push->app, send_first_use, push, err));
    VKW_TRY(session_upload(session, push->app, NULL, &push->body, err));
    return state_set(session->store, key, (uint64_t[]){epoch, began}, sizeof sent, VKW_SURVIVE_KILL,
                     err);
}

/* After the recipes, as the fleet passes over the title of an app that it lacks. */
static enum vkw_code send_title(struct push *push, struct vkw_error *err)
{
    struct fleet_session *session = push->session;
    struct vkw_text title = store_title(session->store, push->app);
    if (!*title.text || !session->head ||
        (!push->sent && !vkw_head_find(session->head, &push->app->id)))
        return VKW_OK;
    struct state_key key = state_key(session->membership, push->app, STATE_TITLE, NULL, 0);
    struct vkw_record record = {VKW_RECORD_TITLE, .data = vkw_bytes_of(title.text)};
    uint64_t fleet = vkw_load64(&session->invite.keys.authority) + session->head->epoch;
    uint64_t checksum = vkw_checksum(record.data.data, record.data.size, fleet), sent;
    state_get(session->store, key, &sent, sizeof sent);
    if (sent == checksum && vkw_head_find(session->head, &push->app->id))
        return VKW_OK;
    VKW_TRY(send_record(push, &record, err));
    VKW_TRY(session_upload(session, push->app, NULL, &push->body, err));
    return state_set(session->store, key, &checksum, sizeof checksum, VKW_SURVIVE_KILL, err);
}

enum vkw_code push_app(struct fleet_session *session, const struct sharing *sharing,
                       struct app *app, struct vkw_error *err)
{
    VKW_AUTO(push)
    push = {session, app, .seen = VKW_SET(struct vkw_ref), .lacking = VKW_SET(struct vkw_hash)};
    uint64_t began = pack_set_mark();
    session->task->app = app->name;
    for (size_t i = 0; i < sharing->count; i++) {
        const struct fleet_session *other = &sharing->fleets[i];
        if (other->membership != session->membership && sharing_judge(other, app) == SHARING_SENT)
            push.others[push.other_count++] = other->membership;
    }
    VKW_TRY(store_each_unshared_use(session->store, app, add_use, &push, err));
    VKW_TRY(store_each_unshared_alias(session->store, app, add_alias, &push, err));
    VKW_TRY(send_round(&push, err));

    push.owed = true;
    struct state_key uses = state_key(session->membership, app, STATE_OWED_USE, NULL, 0);
    struct state_key aliases = state_key(session->membership, app, STATE_OWED_ALIAS, NULL, 0);
    VKW_TRY(vkw_db_scan(store_db(session->store), VKW_VIEW(uses), add_owed_use, &push, err));
    VKW_TRY(vkw_db_scan(store_db(session->store), VKW_VIEW(aliases), add_owed_alias, &push, err));
    VKW_TRY(send_round(&push, err));
    VKW_TRY(send_first_uses(&push, began, err));
    return send_title(&push, err);
}

bool push_is_pending(struct store *store, const struct app *app)
{
    return store_has_unshared(store, app);
}
