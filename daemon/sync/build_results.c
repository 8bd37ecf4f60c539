#include "daemon/sync/build_results.h"

#include <stdlib.h>

/* The first release passes over shared blobs. A bundle repeats this much for its sake, which costs
 * next to nothing once it is compressed. */
#define REPEATED_MAX (2 * VKW_MIB)
#define NAMED_MAX (1 << 18)

void build_results_finish(struct build_results *results)
{
    vkw_buffer_finish(&results->body);
    vkw_map_finish(&results->named);
    vkw_blob_reader_finish(&results->reader);
}

static bool is_own(const struct vkw_hash *signer)
{
    return vkw_hash_equal(signer, &(struct vkw_hash){0});
}

static enum vkw_code load_object(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                                 struct vkw_error *err)
{
    return store_load(((struct build_results *)context)->store, ref, out, err);
}

static enum vkw_code add_identifier(void *context, const struct vkw_ref *ref,
                                    struct vkw_bytes bytes, struct vkw_error *err)
{
    (void)bytes;
    (void)err;
    struct build_results *results = context;
    if (ref->kind != VKW_KIND_MODULE)
        return VKW_OK;
    VKW_AUTO(pack_set_view) view = pack_set_view(results->set);
    struct vkw_identifier identifier;
    for (size_t i = 0; i < view.count; i++) {
        if (is_own(&view.packs[i].signer) &&
            vkw_packs_find_identifier(&view.packs[i], 1, &ref->name, &identifier)) {
            vkw_record_write(&results->body,
                             &(struct vkw_record){VKW_RECORD_IDENTIFIER, ref->name,
                                                  .data = VKW_IDENTIFIER_VIEW(identifier)});
            break;
        }
    }
    return VKW_OK;
}

struct blob_reading {
    struct build_results *results;
    struct vkw_record *record;
};

static enum vkw_code read_own_blob(void *context, const struct vkw_blob_entry *entry,
                                   struct vkw_error *err)
{
    struct build_results *results = ((struct blob_reading *)context)->results;
    struct vkw_record *record = ((struct blob_reading *)context)->record;
    if (!entry->exact || !is_own(&entry->pack->signer))
        return VKW_NOT_FOUND;
    record->number = entry->cost_us;
    bool repeats =
        entry->size == results->last_blob.size && entry->checksum == results->last_blob.checksum;
    results->repeated += repeats ? entry->size : 0;
    if (repeats && results->shares_blobs && results->repeated > REPEATED_MAX) {
        record->type = VKW_RECORD_SHARED_BLOB;
        return VKW_OK;
    }
    VKW_TRY(vkw_blob_read(&results->reader, entry, &record->data, err));
    if (!vkw_target_owns(results->target, record->data)) {
        *record = (struct vkw_record){VKW_RECORD_COMPILE_STATUS, record->name, record->profile,
                                      VKW_COMPILE_FAILED,
                                      vkw_bytes_of("the driver's blob names another target")};
        return VKW_OK;
    }
    results->last_blob = (struct vkw_blob_entry){.size = entry->size, .checksum = entry->checksum};
    return VKW_OK;
}

enum vkw_code build_results_add(struct build_results *results, const struct vkw_pipeline_key *use,
                                struct vkw_error *err)
{
    const struct vkw_target *target = results->target;
    if (!results->body.size) {
        results->last_blob = (struct vkw_blob_entry){0};
        results->repeated = 0;
    }
    struct vkw_record record = {VKW_RECORD_BLOB, use->recipe, use->profile};
    struct compile_status status;
    if (!store_find_compile_status(results->store, &target->name, &use->profile, &status))
        status.outcome = VKW__OUTCOME__INCOMPLETE;
    if (status.outcome == VKW__OUTCOME__UNSUPPORTED) {
        record = (struct vkw_record){VKW_RECORD_COMPILE_STATUS, use->recipe, use->profile,
                                     VKW_COMPILE_UNSUPPORTED, vkw_bytes_of(status.reason)};
    } else if (status.outcome != VKW__OUTCOME__READY ||
               pack_set_take_blob(results->set, use, read_own_blob,
                                  &(struct blob_reading){results, &record}, NULL)) {
        if (!store_find_compile_status(results->store, &target->name, &use->recipe, &status))
            return VKW_NOT_FOUND;
        bool crashed = status.outcome == VKW__OUTCOME__FAILED;
        record = (struct vkw_record){VKW_RECORD_COMPILE_STATUS, use->recipe, use->profile,
                                     crashed ? VKW_COMPILE_CRASHED : VKW_COMPILE_UNSUPPORTED,
                                     vkw_bytes_of(status.reason)};
    }
    vkw_record_write(&results->body, &record);
    if (record.type == VKW_RECORD_COMPILE_STATUS)
        return VKW_OK;
    if (results->named.count >= NAMED_MAX)
        vkw_map_finish(&results->named);
    struct vkw_walk walk = {load_object, add_identifier, .context = results,
                            .seen = &results->named};
    return vkw_object_walk(&walk, &use->recipe, err);
}

struct placed_use {
    struct vkw_pipeline_key use;
    uint64_t place;
};

static enum vkw_code note_checksum(void *checksum, const struct vkw_blob_entry *entry,
                                   struct vkw_error *err)
{
    (void)err;
    *(uint64_t *)checksum = entry->checksum;
    return VKW_OK;
}

static int by_place(const void *left, const void *right)
{
    const struct placed_use *a = left, *b = right;
    return (a->place > b->place) - (a->place < b->place);
}

enum vkw_code build_results_order(struct build_results *results, struct vkw_pipeline_key *uses,
                                  size_t count, struct vkw_arena *arena, struct vkw_error *err)
{
    VKW_AUTO(vkw_map) firsts = VKW_MAP(uint64_t, uint64_t);
    struct placed_use *placed = VKW_ARENA_NEW(arena, struct placed_use, count);
    if (!placed)
        return vkw_fail_memory(err);
    for (size_t i = 0; i < count; i++) {
        uint64_t checksum = 0;
        bool added;
        pack_set_take_blob(results->set, &uses[i], note_checksum, &checksum, NULL);
        uint64_t *first = vkw_map_put(&firsts, &checksum, &added);
        if (!first)
            return vkw_fail_memory(err);
        *first = added ? i : *first;
        placed[i] = (struct placed_use){uses[i], *first * count + i};
    }
    qsort(placed, count, sizeof *placed, by_place);
    for (size_t i = 0; i < count; i++)
        uses[i] = placed[i].use;
    return VKW_OK;
}
