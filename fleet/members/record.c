#include "fleet/members/record.h"

#include <time.h>

void member_record_finish(struct member_record *record)
{
    vkw_arena_finish(&record->arena);
}

struct vkw_path member_record_key(struct member_id id)
{
    return vkw_path("members/%s", vkw_hex(VKW_BYTES(&id, sizeof id)).text);
}

static bool is_whole(const Vkw__Member *issue)
{
    return issue->role >= VKW_ROLE_READER && issue->role <= VKW_ROLE_BUILDER &&
           issue->serial.len == sizeof(uint64_t) &&
           (issue->role != VKW_ROLE_BUILDER ||
            (issue->signer.len == VKW_HASH_SIZE && issue->n_grants == VKW_MAX(issue->n_apps, 1)));
}

enum vkw_code member_record_parse(struct vkw_bytes bytes, const char *key, struct vkw_arena *arena,
                                  Vkw__Member **member, struct vkw_error *err)
{
    void *message = NULL;
    enum vkw_code code =
        vkw_metadata_parse(&vkw__member__descriptor, bytes, NULL, arena, &message, err);
    if (code == VKW_UNSUPPORTED)
        return code;
    Vkw__Member *parsed = message;
    bool good =
        code == VKW_OK && strcmp(member_record_key(member_id_of(parsed->name)).text, key) == 0;
    for (size_t i = 0; good && i <= parsed->n_earlier; i++)
        good = is_whole(member_issue(parsed, i));
    if (!good)
        return vkw_fail(err, VKW_CORRUPT, "the member's record is damaged; it needs a new invite");
    *member = parsed;
    return VKW_OK;
}

enum vkw_code member_record_load(const struct fleet *fleet, const char *key,
                                 struct member_record *record, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    record->key = vkw_path("%s", key);
    enum vkw_code code =
        fleet->storage->get(fleet->storage, key, VKW_METADATA_MAX, &bytes, &record->version, err);
    if (code == VKW_OK)
        code = member_record_parse(VKW_VIEW(bytes), key, &record->arena, &record->member, err);
    record->damaged = code == VKW_CORRUPT;
    return record->damaged || code == VKW_NOT_FOUND ? VKW_OK : vkw_wrap(err, code, "%s", key);
}

enum vkw_code member_record_store(const struct fleet *fleet, const struct member_record *record,
                                  struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (record->arena.failed)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_metadata_write(record->member, NULL, &bytes, err));
    if (bytes.size > MEMBER_RECORD_MAX)
        return vkw_fail(err, VKW_LIMIT, "\"%s\" has had too many invites; choose another name",
                        record->member->name);
    return fleet->storage->put(fleet->storage, record->key.text, VKW_VIEW(bytes), &record->version,
                               err);
}

struct member_walk {
    const struct fleet *fleet;
    member_visit *visit;
    void *context;
};

static enum vkw_code visit_item(void *context, const struct storage_item *item,
                                struct vkw_error *err)
{
    const struct member_walk *walk = context;
    VKW_AUTO(member_record) record = {0};
    VKW_TRY(member_record_load(walk->fleet, item->key, &record, err));
    return record.member || record.damaged ? walk->visit(walk->context, &record, err) : VKW_OK;
}

enum vkw_code members_each(const struct fleet *fleet, member_visit *visit, void *context,
                           struct vkw_error *err)
{
    return fleet->storage->list(fleet->storage, "members", visit_item,
                                &(struct member_walk){fleet, visit, context}, err);
}

bool member_is_revoked(const Vkw__Head *head, const Vkw__Member *issue)
{
    for (size_t i = 0; i < head->n_barred; i++)
        if (head->barred[i] == vkw_load64(issue->serial.data))
            return true;
    return issue->revoked ||
           (issue->role == VKW_ROLE_BUILDER && vkw_head_revokes(head, VKW_HASH_AT(issue->signer)));
}

bool member_has_expired(const Vkw__Member *issue)
{
    return issue->expires && issue->expires <= (uint64_t)time(NULL);
}

struct builder_walk {
    struct builder_list *list;
    const Vkw__Head *head;
};

static void add_builder(struct builder_list *list, const Vkw__Member *issue)
{
    struct vkw_arena *arena = &list->arena;
    ProtobufCBinaryData signer = vkw_binary_copy(arena, issue->signer.data, VKW_HASH_SIZE);
    VKW_PUSH(arena, &list->keys, signers, signer);
    for (size_t i = 0; i < issue->n_grants; i++) {
        Vkw__Grant *grant = vkw_message_create(&vkw__grant__descriptor, arena);
        if (!grant)
            return;
        grant->signer = signer;
        if (issue->n_apps) {
            struct vkw_hash app = vkw_app_hash(issue->apps[i]);
            grant->app = vkw_binary_copy(arena, &app, sizeof app);
        }
        VKW_PUSH(arena, &list->granted, grants, grant);
    }
    vkw_buffer_printf(&list->names, " %s", issue->name);
}

static enum vkw_code list_builder(void *context, const struct member_record *record,
                                  struct vkw_error *err)
{
    const struct builder_walk *walk = context;
    for (size_t i = 0; record->member && i <= record->member->n_earlier; i++) {
        const Vkw__Member *issue = member_issue(record->member, i);
        if (issue->role != VKW_ROLE_BUILDER)
            continue;
        if (!vkw_map_put(&walk->list->recorded, issue->signer.data, NULL))
            return vkw_fail_memory(err);
        if (!member_is_revoked(walk->head, issue))
            add_builder(walk->list, issue);
    }
    return walk->list->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code builder_list_load(struct builder_list *list, const struct fleet *fleet,
                                const Vkw__Head *head, struct vkw_error *err)
{
    builder_list_finish(list);
    *list = (struct builder_list){.keys = VKW__HEAD__BUILDERS__INIT,
                                  .granted = VKW__ROOT__INIT,
                                  .recorded = VKW_SET(struct vkw_hash)};
    return members_each(fleet, list_builder, &(struct builder_walk){list, head}, err);
}

void builder_list_finish(struct builder_list *list)
{
    vkw_arena_finish(&list->arena);
    vkw_map_finish(&list->recorded);
    vkw_buffer_finish(&list->names);
}
