/* Tells a table of a newer RocksDB from a damaged one, by its footer. */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/db/rocks.h"
#include "lib/util/file.h"

#define NEWEST_READABLE (VKW_ROCKSDB_MAJOR < 9 ? ROCKS_TABLE_FORMAT : 6)

/* From format 6 on, the checksum's type is followed by a second magic number. Without that, a high
 * format is a flipped bit in an older footer. */
#define FOOTER_SIZE 53
#define SECOND_MAGIC_AT 1
#define SECOND_MAGIC 0x007a003e
#define FORMAT_AT 41

static enum vkw_code check_table(void *context, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    (void)context;
    const char *ending = strrchr(name, '.');
    if (!ending || strcmp(ending, ".sst") != 0)
        return VKW_OK;
    /* A table that cannot be read is RocksDB's to judge. */
    int fd = open(vkw_path("%s/%s", folder, name).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return VKW_OK;
    struct stat status;
    uint8_t footer[FOOTER_SIZE];
    bool has_footer = fstat(fd, &status) == 0 && status.st_size >= FOOTER_SIZE &&
                      vkw_read_at(fd, footer, FOOTER_SIZE, (uint64_t)status.st_size - FOOTER_SIZE);
    close(fd);
    if (!has_footer || vkw_load32(footer + SECOND_MAGIC_AT) != SECOND_MAGIC ||
        vkw_load32(footer + FORMAT_AT) <= NEWEST_READABLE)
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "a newer RocksDB wrote %s/%s (table format %u; this one reads %d), and nothing "
                    "was changed; use that RocksDB again, or move the folder away to start anew",
                    folder, name, vkw_load32(footer + FORMAT_AT), NEWEST_READABLE);
}

enum vkw_code rocks_check_table_formats(const char *path, struct vkw_error *err)
{
    return vkw_folder_each(path, check_table, NULL, err);
}
