#include "fleet/catalog/keys.h"

#include <stdio.h>

#define RECORD "keys/roots"

static struct vkw_path waiting(const struct fleet *fleet, const char *name)
{
    return vkw_path("%s.new", fleet_path(fleet, name).text);
}

static enum vkw_code read_file(const char *path, struct vkw_key *key, struct vkw_error *err)
{
    VKW_TRY(vkw_secret_read(path, &key->seed, err));
    return vkw_key_derive(key, err);
}

static bool is_waiting(const struct fleet *fleet, const char *name, const struct vkw_hash *wanted,
                       struct vkw_key *key)
{
    return read_file(waiting(fleet, name).text, key, NULL) == VKW_OK &&
           vkw_hash_equal(&key->public, wanted);
}

enum vkw_code keys_read(const struct fleet *fleet, const char *name, const struct vkw_hash *wanted,
                        struct vkw_key *key, struct vkw_error *err)
{
    /* In the order in which a rotation moves it. */
    if (is_waiting(fleet, name, wanted, key))
        return VKW_OK;
    enum vkw_code code = read_file(fleet_path(fleet, name).text, key, err);
    /* Callers take VKW_NOT_FOUND to be about an app or a member. */
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, VKW_UNAVAILABLE,
                        "%s is missing; put it back or, if it is lost for good, run "
                        "\"vkwarm-fleet rotate %s\"",
                        fleet_path(fleet, name).text,
                        strcmp(name, HEAD_KEY) == 0 ? "--head" : "--authority --lost");
    VKW_TRY(code);
    if (vkw_hash_equal(wanted, &key->public) || vkw_hash_equal(wanted, &(struct vkw_hash){{0}}))
        return VKW_OK;
    return vkw_fail(err, VKW_CORRUPT,
                    "%s is another fleet's, or was rotated: copy it from where that was done",
                    name);
}

enum vkw_code keys_prepare(const struct fleet *fleet, const char *name, struct vkw_key *key,
                           struct vkw_error *err)
{
    VKW_TRY(vkw_key_generate(key, err));
    return vkw_secret_write(waiting(fleet, name).text, &key->seed, err);
}

enum vkw_code keys_settle(const struct fleet *fleet, const char *name,
                          const struct vkw_hash *wanted, struct vkw_error *err)
{
    struct vkw_key key;
    if (!is_waiting(fleet, name, wanted, &key))
        return VKW_OK;
    struct vkw_path path = fleet_path(fleet, name);
    if (rename(waiting(fleet, name).text, path.text) != 0)
        return vkw_fail_errno(err, "cannot replace %s", path.text);
    return vkw_folder_sync(vkw_path_parent(path.text).text, err);
}

enum vkw_code keys_recall(const struct fleet *fleet, struct vkw_arena *arena, Vkw__Head **record,
                          struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    void *message = vkw_message_create(&vkw__head__descriptor, arena);
    if (!message)
        return vkw_fail_memory(err);
    enum vkw_code code =
        vkw_file_read(fleet_path(fleet, RECORD).text, VKW_METADATA_MAX, &bytes, err);
    if (code == VKW_OK)
        code =
            vkw_metadata_parse(&vkw__head__descriptor, VKW_VIEW(bytes), NULL, arena, &message, err);
    *record = message;
    return vkw_wrap(err, code == VKW_NOT_FOUND ? VKW_OK : code, RECORD);
}

enum vkw_code keys_remember(const struct fleet *fleet, const Vkw__Head *head, struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    Vkw__Head *record;
    VKW_TRY(keys_recall(fleet, &arena, &record, err));
    record->epoch = VKW_MAX(record->epoch, head->epoch);
    record->roots = head->roots;
    record->n_roots = head->n_roots;
    VKW_TRY(vkw_metadata_write(record, NULL, &bytes, err));
    return vkw_file_write(fleet_path(fleet, RECORD).text, VKW_VIEW(bytes), 0600, err);
}
