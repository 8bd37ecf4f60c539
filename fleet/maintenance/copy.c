#include "fleet/maintenance/copy.h"

void storage_copy_finish(struct storage_copy *copy)
{
    if (copy->to)
        copy->to->destroy(copy->to);
    snapshot_finish(&copy->source);
    vkw_map_finish(&copy->present);
    vkw_buffer_finish(&copy->bytes);
}

static enum vkw_code note_present(void *context, const struct storage_item *item,
                                  struct vkw_error *err)
{
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(item->key));
    return vkw_map_put(context, &hash, NULL) ? VKW_OK : vkw_fail_memory(err);
}

static enum vkw_code store_bytes(struct storage_copy *copy, const char *key, struct vkw_error *err)
{
    struct storage *to = copy->to;
    VKW_TRY(to->put(to, key, VKW_VIEW(copy->bytes), NULL, err));
    copy->copied++;
    copy->bytes_copied += copy->bytes.size;
    return VKW_OK;
}

static enum vkw_code copy_object(void *context, const struct app_snapshot *view,
                                 ProtobufCBinaryData name, struct vkw_error *err)
{
    struct storage_copy *copy = context;
    struct vkw_object_path path = vkw_object_path(&view->app, VKW_HASH_AT(name));
    struct vkw_hash hash = vkw_hash_of(vkw_bytes_of(path.text));
    if (vkw_map_get(&copy->present, &hash))
        return VKW_OK;
    VKW_TRY(app_snapshot_read(view, name, &copy->bytes, err));
    return store_bytes(copy, path.text, err);
}

enum vkw_code storage_copy_record(void *context, const struct storage_item *item,
                                  struct vkw_error *err)
{
    struct storage_copy *copy = context;
    struct storage *source = copy->fleet->storage;
    vkw_buffer_clear(&copy->bytes);
    VKW_TRY(source->get(source, item->key, VKW_METADATA_MAX, &copy->bytes, NULL, err));
    return store_bytes(copy, item->key, err);
}

enum vkw_code storage_copy_all(struct storage_copy *copy, struct vkw_error *err)
{
    vkw_map_finish(&copy->present);
    copy->present = VKW_SET(struct vkw_hash);
    const struct fleet *fleet = copy->fleet;
    const Vkw__Head *head = copy->source.head;
    struct storage *to = copy->to;
    VKW_TRY(to->list(to, "v1/apps", note_present, &copy->present, err));
    for (size_t i = 0; i < head->n_apps; i++)
        VKW_TRY(
            catalog_walk_app(fleet, head, VKW_HASH_AT(head->apps[i]->app), copy_object, copy, err));
    static const char *const folders[] = {"upkeep", "reports", "members"};
    for (size_t i = 0; i < VKW_COUNT(folders); i++)
        VKW_TRY(fleet->storage->list(fleet->storage, folders[i], storage_copy_record, copy, err));
    return VKW_OK;
}
