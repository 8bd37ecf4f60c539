#include "daemon/server/credentials.h"

#include <stdlib.h>

#include "daemon/server/connection.h"
#include "daemon/store/keys.h"
#include "proto/store.pb-c.h"

struct holder {
    struct vkw_hash name; /* hashed */
    struct vkw_hash secret;
    bool admin;
};

struct credentials {
    pthread_mutex_t changing; /* held across the write to disk, which `mutex` never is */
    pthread_mutex_t mutex;
    struct vkw_map holders; /* by id */
};

static enum vkw_code remember(void *context, struct vkw_bytes id, struct vkw_bytes value,
                              struct vkw_error *err)
{
    struct credentials *credentials = context;
    VKW_AUTO(vkw_arena) arena = {0};
    const Vkw__CredentialRecord *record =
        vkw_message_unpack(&vkw__credential_record__descriptor, value, &arena);
    struct holder holder;
    if (!record || id.size != VKW_HASH_SIZE ||
        !vkw_hash_from(&holder.secret, VKW_FIELD(record->secret)))
        return vkw_fail(err, VKW_CORRUPT, "a credential's record is damaged");
    holder.name = vkw_hash_of(vkw_bytes_of(record->name));
    holder.admin = record->admin;
    pthread_mutex_lock(&credentials->mutex);
    struct holder *kept = vkw_map_put(&credentials->holders, id.data, NULL);
    if (kept)
        *kept = holder;
    pthread_mutex_unlock(&credentials->mutex);
    return kept ? VKW_OK : vkw_fail_memory(err);
}

enum vkw_code credentials_load(struct store *store, struct credentials **credentials,
                               struct vkw_error *err)
{
    *credentials = malloc(sizeof **credentials);
    if (!*credentials)
        return vkw_fail_memory(err);
    **credentials = (struct credentials){PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER,
                                         VKW_MAP(struct vkw_hash, struct holder)};
    return vkw_db_scan(store_db(store), KEY_PREFIX(KEY_CREDENTIAL, NULL), remember, *credentials,
                       err);
}

void credentials_destroy(struct credentials *credentials)
{
    if (credentials)
        vkw_map_finish(&credentials->holders);
    free(credentials);
}

static bool find_holder(struct credentials *credentials, const struct vkw_hash *id,
                        struct holder *holder)
{
    pthread_mutex_lock(&credentials->mutex);
    const struct holder *found = vkw_map_get(&credentials->holders, id);
    if (found)
        *holder = *found;
    pthread_mutex_unlock(&credentials->mutex);
    return found;
}

bool credentials_find(void *credentials, struct vkw_credential *credential)
{
    struct holder holder;
    if (!find_holder(credentials, &credential->id, &holder))
        return false;
    credential->secret = holder.secret;
    return true;
}

bool credentials_identify(struct credentials *credentials, const struct vkw_hash *id,
                          struct peer *peer)
{
    struct holder holder;
    if (!find_holder(credentials, id, &holder))
        return false;
    /* By name, so that a new credential keeps the old one's aliases; above every user id. */
    if (peer)
        *peer = (struct peer){vkw_load64(&holder.name) >> 2 | 1ULL << 62, 0, holder.admin, true};
    return true;
}

static bool find_by_name(struct credentials *credentials, const char *text, struct vkw_hash *id)
{
    struct vkw_hash name = vkw_hash_of(vkw_bytes_of(text));
    /* Only the holder of `changing` changes the map. */
    VKW_MAP_EACH (struct holder, holder, &credentials->holders) {
        if (vkw_hash_equal(&holder->name, &name))
            return vkw_hash_from(id,
                                 VKW_BYTES(vkw_map_key(&credentials->holders, holder), sizeof *id));
    }
    return false;
}

static enum vkw_code revoke_credential(struct call *call, struct credentials *credentials,
                                       const char *name, struct vkw_error *err)
{
    struct vkw_hash id;
    if (!find_by_name(credentials, name, &id))
        return vkw_fail(err, VKW_NOT_FOUND, "there is no credential named \"%s\"", name);
    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_delete(&batch, KEY_OF(KEY_CREDENTIAL, NULL, &id));
    VKW_TRY(vkw_db_write(store_db(call->daemon->store), &batch, VKW_SURVIVE_POWER_LOSS, err));
    pthread_mutex_lock(&credentials->mutex);
    vkw_map_remove(&credentials->holders, &id);
    pthread_mutex_unlock(&credentials->mutex);
    vkw_db_compact_key(store_db(call->daemon->store), KEY_OF(KEY_CREDENTIAL, NULL, &id));
    return call_reply_done(call, "", err);
}

static enum vkw_code issue_credential(struct call *call, struct credentials *credentials,
                                      const Vkw__Credential *request, struct vkw_error *err)
{
    struct vkw_credential credential;
    if (find_by_name(credentials, request->name, &credential.id))
        return vkw_fail(err, VKW_CONFLICT, "\"%s\" has a credential; revoke it first",
                        request->name);
    VKW_TRY(vkw_credential_generate(&credential, err));
    Vkw__CredentialRecord record = VKW__CREDENTIAL_RECORD__INIT;
    record.name = request->name;
    record.secret = vkw_binary_hash(&credential.secret);
    record.admin = request->admin;
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_AUTO(vkw_buffer) text = {0};
    vkw_message_pack(&record, &value);
    vkw_credential_format(&credential, &text);
    if (value.failed || text.failed)
        return vkw_fail_memory(err);

    VKW_AUTO(vkw_batch) batch = {0};
    vkw_batch_put(&batch, KEY_OF(KEY_CREDENTIAL, NULL, &credential.id), VKW_VIEW(value));
    VKW_TRY(vkw_db_write(store_db(call->daemon->store), &batch, VKW_SURVIVE_POWER_LOSS, err));
    VKW_TRY(remember(credentials, VKW_BYTES(&credential.id, VKW_HASH_SIZE), VKW_VIEW(value), err));
    return call_reply_done(call, (const char *)text.data, err);
}

enum vkw_code handle_credential(struct call *call, struct vkw_error *err)
{
    const Vkw__Credential *request = call->request->credential;
    struct credentials *credentials = call->daemon->server->credentials;
    if (vkw_app_check(request->name, NULL))
        return vkw_fail(err, VKW_INVALID, "a credential's name is 1 to %d bytes of text",
                        VKW_APP_MAX);
    pthread_mutex_lock(&credentials->changing);
    enum vkw_code code = request->revoke ? revoke_credential(call, credentials, request->name, err)
                                         : issue_credential(call, credentials, request, err);
    pthread_mutex_unlock(&credentials->changing);
    return code;
}
