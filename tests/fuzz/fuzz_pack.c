/* Packs. The checksums are made right, as a hostile writer's would be, except in slots that have a
 * reserved byte set. */
#include "lib/pack/layout.h"
#include "tests/fuzz/fuzz.h"

static void mend_checksums(struct vkw_buffer *file)
{
    struct pack_header header;
    if (file->size < sizeof header)
        return;
    memcpy(&header, file->data, sizeof header);
    header.checksum = pack_header_checksum(&header);
    memcpy(file->data, &header, sizeof header);
    struct pack_slot slot;
    for (uint64_t at = header.slots_offset; at <= file->size - sizeof slot; at += sizeof slot) {
        memcpy(&slot, file->data + at, sizeof slot);
        if (slot.type == PACK_EMPTY || slot.reserved[0])
            continue;
        if (slot.type == PACK_BLOB && slot.blob.offset <= file->size &&
            slot.blob.stored_size <= file->size - slot.blob.offset)
            slot.blob.checksum =
                vkw_checksum(file->data + slot.blob.offset, slot.blob.stored_size, 0);
        slot.checksum = pack_slot_checksum(&slot);
        memcpy(file->data + at, &slot, sizeof slot);
    }
}

static void look_up(const struct vkw_pack *pack, const struct pack_slot *slot,
                    struct vkw_blob_reader *reader)
{
    struct vkw_hash key = {{0}}, module;
    struct vkw_identifier identifier;
    struct vkw_blob_choices choices;
    struct vkw_bytes blob;
    memcpy((uint8_t *)pack_key(&key), slot->key, sizeof slot->key);
    vkw_packs_find_blobs(pack, 1, &key, (struct vkw_variant){slot->blob.variant, 1}, &choices);
    for (size_t i = 0; i < choices.count; i++)
        if (vkw_blob_read(reader, &choices.entries[i], &blob, NULL) == VKW_OK) {
            FUZZ_REQUIRE(blob.size == choices.entries[i].size);
            fuzz_touch(blob);
        }
    if (vkw_packs_find_identifier(pack, 1, &key, &identifier)) {
        FUZZ_REQUIRE(identifier.size && identifier.size <= VKW_IDENTIFIER_MAX);
        vkw_packs_find_module(pack, 1, &identifier, &module);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    VKW_AUTO(vkw_buffer) file = {0};
    vkw_buffer_append(&file, data, size);
    mend_checksums(&file);
    int fd = fuzz_file(VKW_VIEW(file));
    struct vkw_hash target = fuzz_name();
    struct vkw_pack packs[2];
    if (vkw_pack_open(fd, &target, packs, NULL) == VKW_OK) {
        VKW_AUTO(vkw_blob_reader) reader = {0};
        struct pack_cursor cursor = {packs};
        for (const struct pack_slot *slot; (slot = pack_cursor_next(&cursor));)
            look_up(packs, slot, &reader);
        vkw_pack_scrub(packs);

        struct vkw_pack_writer *writer;
        packs[1] = packs[0];
        FUZZ_REQUIRE(vkw_pack_writer_create(P_tmpdir, &target, NULL, &writer, NULL) == VKW_OK);
        vkw_pack_add_packs(writer, packs, VKW_COUNT(packs), NULL);
        vkw_pack_writer_destroy(writer);
    }
    close(fd);
    return 0;
}
