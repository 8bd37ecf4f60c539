/* Aliases and identifiers. */
#include "daemon/store/internal.h"

/* Both directions of an identifier's entry start with who vouches for it. */
#define KEY_BY_MODULE(algorithm, module)                                                           \
    KEY_VIEW(KEY_IDENTIFIER, NULL, algorithm, VKW_UUID_SIZE, module, VKW_HASH_SIZE)
#define KEY_BY_IDENTIFIER(algorithm, identifier)                                                   \
    KEY_VIEW(KEY_IDENTIFIED, NULL, algorithm, VKW_UUID_SIZE, (identifier)->bytes,                  \
             (identifier)->size)

static const uint8_t local_signer[KEY_SIGNER_SIZE];

/* A damaged entry is a miss. */
static enum vkw_code get(struct store_view view, struct vkw_bytes key, size_t at_least,
                         struct vkw_buffer *value, struct vkw_error *err)
{
    enum vkw_code code = (view.peek ? vkw_db_peek : vkw_db_get)(view.store->db, key, value, err);
    if (code == VKW_CORRUPT || (code == VKW_OK && value->size < at_least))
        return vkw_fail(err, VKW_NOT_FOUND, "the entry is damaged");
    return code;
}

enum vkw_code store_find_alias(struct store_view view, const struct app *app,
                               struct vkw_bytes alias, struct vkw_hash *module,
                               struct vkw_error *err)
{
    if (alias.size > VKW_ALIAS_MAX)
        return vkw_fail(err, VKW_LIMIT, "an alias is past the limit of %d bytes", VKW_ALIAS_MAX);
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_TRY(get(view, KEY_OF_BYTES(KEY_ALIAS, app, alias), sizeof *module, &value, err));
    vkw_hash_from(module, VKW_BYTES(value.data, sizeof *module));
    return VKW_OK;
}

enum vkw_code store_find_module(struct store_view view, const struct app *app,
                                const struct vkw_hash *module, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) value = {0};
    struct vkw_ref ref = {VKW_KIND_MODULE, *module};
    return get(view, KEY_OF(KEY_MEMBER, app, &ref), 0, &value, err);
}

static struct vkw_bytes after_signer(const struct vkw_buffer *value)
{
    return VKW_BYTES(value->data + KEY_SIGNER_SIZE, value->size - KEY_SIGNER_SIZE);
}

enum vkw_code store_find_identifier(struct store_view view, const uint8_t *algorithm,
                                    const struct vkw_hash *module,
                                    struct vkw_identifier *identifier, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_TRY(get(view, KEY_BY_MODULE(algorithm, module), KEY_SIGNER_SIZE, &value, err));
    return vkw_identifier_from(identifier, after_signer(&value)) ? VKW_OK : VKW_NOT_FOUND;
}

enum vkw_code store_find_identified(struct store_view view, const uint8_t *algorithm,
                                    const struct vkw_identifier *identifier,
                                    struct vkw_hash *module, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) value = {0};
    VKW_TRY(get(view, KEY_BY_IDENTIFIER(algorithm, identifier), KEY_SIGNER_SIZE, &value, err));
    return vkw_hash_from(module, after_signer(&value)) ? VKW_OK : VKW_NOT_FOUND;
}

static void put_signed(struct store *store, struct vkw_batch *batch, struct vkw_bytes key,
                       struct vkw_bytes name, const struct vkw_hash *signer)
{
    uint8_t entry[KEY_SIGNER_SIZE + VKW_HASH_SIZE];
    memcpy(entry, signer ? signer->bytes : local_signer, KEY_SIGNER_SIZE);
    memcpy(entry + KEY_SIGNER_SIZE, name.data, name.size);
    struct vkw_bytes value = VKW_BYTES(entry, KEY_SIGNER_SIZE + name.size);

    VKW_AUTO(vkw_buffer) old = {0};
    if (get((struct store_view){store}, key, KEY_SIGNER_SIZE, &old, NULL) == VKW_OK) {
        if (vkw_bytes_equal(VKW_VIEW(old), value) ||
            (signer && memcmp(old.data, local_signer, KEY_SIGNER_SIZE) == 0))
            return;
    }
    vkw_batch_put(batch, key, value);
}

void store_put_identifier(struct store *store, struct vkw_batch *batch, const uint8_t *algorithm,
                          const struct vkw_hash *module, const struct vkw_identifier *identifier,
                          const struct vkw_hash *signer)
{
    put_signed(store, batch, KEY_BY_MODULE(algorithm, module), VKW_IDENTIFIER_VIEW(*identifier),
               signer);
    put_signed(store, batch, KEY_BY_IDENTIFIER(algorithm, identifier),
               VKW_BYTES(module, sizeof *module), signer);
}

struct withdrawal {
    struct store *store;
    const struct vkw_hash *signer;
    enum key_space space;
    struct vkw_batch *batch;
};

static enum vkw_code withdraw(void *context, struct vkw_bytes key, struct vkw_bytes value,
                              struct vkw_error *err)
{
    const struct withdrawal *withdrawal = context;
    if (value.size >= KEY_SIGNER_SIZE &&
        memcmp(value.data, withdrawal->signer, KEY_SIGNER_SIZE) == 0)
        vkw_batch_delete(withdrawal->batch, KEY_OF_BYTES(withdrawal->space, NULL, key));
    if (withdrawal->batch->bytes < VKW_MIB)
        return VKW_OK;
    return vkw_db_write(withdrawal->store->db, withdrawal->batch, VKW_SURVIVE_KILL, err);
}

enum vkw_code store_drop_signer(struct store *store, const struct vkw_hash *signer,
                                struct vkw_error *err)
{
    for (struct app *app = store->apps; app; app = app->next)
        for (struct pack_set *set = app->pack_sets; set; set = set->next)
            VKW_TRY(pack_set_drop(set, signer, err));

    VKW_AUTO(vkw_batch) batch = {0};
    struct withdrawal withdrawal = {store, signer, KEY_IDENTIFIER, &batch};
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_IDENTIFIER, NULL), withdraw, &withdrawal, err));
    withdrawal.space = KEY_IDENTIFIED;
    VKW_TRY(vkw_db_scan(store->db, KEY_PREFIX(KEY_IDENTIFIED, NULL), withdraw, &withdrawal, err));
    enum vkw_code code = vkw_db_write(store->db, &batch, VKW_SURVIVE_POWER_LOSS, err);
    for (struct app *app = store->apps; app; app = app->next)
        app->modules_added++; /* so that the modules are named again when they are needed */
    return code;
}
