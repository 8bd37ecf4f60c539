/* foreign_pack FILE: rewrites a pack, checksums and all, so that its blobs name another driver. */
#include <fcntl.h>
#include <stdio.h>

#include "lib/pack/layout.h"
#include "lib/util/file.h"

#define CACHE_UUID_AT 16

static enum vkw_code rewrite(const char *path, struct vkw_pack_writer **writer,
                             struct vkw_error *err)
{
    struct pack_header header;
    struct vkw_pack pack;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || !vkw_read_at(fd, &header, sizeof header, 0))
        return vkw_fail_errno(err, "%s", path);
    VKW_TRY(vkw_pack_open(fd, &header.target, &pack, err));
    VKW_TRY(vkw_pack_writer_create(vkw_path_parent(path).text, &header.target, NULL, writer, err));
    VKW_AUTO(vkw_blob_reader) reader = {0};
    struct pack_cursor cursor = {&pack};
    for (const struct pack_slot *slot; (slot = pack_cursor_next(&cursor));) {
        if (slot->type != PACK_BLOB)
            continue;
        struct vkw_blob_entry entry = pack_blob_entry(&pack, slot);
        struct vkw_bytes blob;
        struct vkw_hash recipe = {{0}};
        memcpy((uint8_t *)pack_key(&recipe), slot->key, PACK_KEY_SIZE);
        VKW_TRY(vkw_blob_read(&reader, &entry, &blob, err));
        ((uint8_t *)blob.data)[CACHE_UUID_AT] ^= 1;
        VKW_TRY(vkw_pack_add_blob(*writer, &recipe, entry.variant, entry.cost_us, blob, err));
    }
    return vkw_pack_writer_commit(*writer, path, err);
}

int main(int argc, char **argv)
{
    struct vkw_pack_writer *writer = NULL;
    struct vkw_error err = {VKW_INVALID, "usage: foreign_pack FILE"};
    bool failed = argc != 2 || rewrite(argv[1], &writer, &err);
    vkw_pack_writer_destroy(writer);
    if (failed)
        fprintf(stderr, "%s\n", err.message);
    return failed;
}
