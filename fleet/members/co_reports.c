#include "fleet/members/co_reports.h"

#include "fleet/catalog/prune.h"

/* In INDEX_CO_REPORTERS, in place of the first member that was noted. */
#define TWO_NOTED 1

static struct vkw_path folder_of(const struct vkw_hash *app)
{
    return vkw_path("upkeep/co-reports/%s", vkw_hash_hex(app).text);
}

void co_reports_finish(struct co_reports *co_reports)
{
    vkw_buffer_finish(&co_reports->marks);
    vkw_batch_finish(&co_reports->batch);
}

enum vkw_code co_reports_add(struct co_reports *co_reports, const struct vkw_record *record,
                             struct vkw_error *err)
{
    uint64_t mark = prune_mark(record), noted;
    struct vkw_bytes key = VKW_BYTES(&mark, sizeof mark);
    VKW_TRY(index_get(co_reports->index, co_reports->app, INDEX_CO_REPORTERS, key, &noted, err));
    if (noted == TWO_NOTED || noted == co_reports->sender)
        return VKW_OK;
    vkw_buffer_append(&co_reports->marks, &mark, sizeof mark);
    index_put(&co_reports->batch, co_reports->app, INDEX_CO_REPORTERS, key,
              noted ? TWO_NOTED : co_reports->sender);
    return VKW_OK;
}

void co_reports_store(struct co_reports *co_reports)
{
    Vkw__CoReports note = VKW__CO_REPORTS__INIT;
    note.sender = co_reports->sender;
    note.marks = (uint64_t *)co_reports->marks.data;
    note.n_marks = VKW_LENGTH(co_reports->marks, uint64_t);
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (!note.n_marks || vkw_metadata_write(&note, NULL, &bytes, NULL) != VKW_OK)
        return;
    struct vkw_hash name = vkw_hash_of(VKW_VIEW(bytes));
    struct vkw_path key =
        vkw_path("%s/%.32s", folder_of(co_reports->app).text, vkw_hash_hex(&name).text);
    struct storage *storage = co_reports->fleet->storage;
    struct vkw_error err;
    if (storage->put(storage, key.text, VKW_VIEW(bytes), NULL, &err) == VKW_OK)
        vkw_db_write(co_reports->index, &co_reports->batch, VKW_SURVIVE_KILL, &err);
}

struct co_report_walk {
    const struct fleet *fleet;
    const struct vkw_map *senders;
    struct vkw_map *marks;
};

static enum vkw_code load_note(void *context, const struct storage_item *item,
                               struct vkw_error *err)
{
    const struct co_report_walk *walk = context;
    VKW_AUTO(vkw_arena) arena = {0};
    struct storage_version version;
    void *message;
    VKW_TRY(catalog_read_note(walk->fleet, item->key, &vkw__co_reports__descriptor, &arena,
                              &message, &version, err));
    const Vkw__CoReports *note = message;
    for (size_t i = 0; i < note->n_marks && vkw_map_get(walk->senders, &note->sender); i++)
        if (!vkw_map_put(walk->marks, &note->marks[i], NULL))
            return vkw_fail_memory(err);
    return VKW_OK;
}

enum vkw_code co_reports_load(const struct fleet *fleet, const struct vkw_hash *app,
                              const struct vkw_map *senders, struct vkw_map *marks,
                              struct vkw_error *err)
{
    return fleet->storage->list(fleet->storage, folder_of(app).text, load_note,
                                &(struct co_report_walk){fleet, senders, marks}, err);
}

static enum vkw_code remove_note(void *context, const struct storage_item *item,
                                 struct vkw_error *err)
{
    struct storage *storage = context;
    return storage->remove(storage, item->key, err);
}

enum vkw_code co_reports_forget(const struct fleet *fleet, const struct vkw_hash *app,
                                struct vkw_error *err)
{
    return fleet->storage->list(fleet->storage, folder_of(app).text, remove_note, fleet->storage,
                                err);
}
