/* What the fuzz targets share. A target aborts when a promise of the parser's header is broken. */
#ifndef VKW_TESTS_FUZZ_H
#define VKW_TESTS_FUZZ_H

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "lib/util/file.h"
#include "lib/util/hash.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define FUZZ_REQUIRE(condition)                                                                    \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "%s:%d: not true: %s\n", __FILE__, __LINE__, #condition);              \
            abort();                                                                               \
        }                                                                                          \
    } while (0)

/* The first byte of an input of the fleet target. */
enum fuzz_document {
    FUZZ_HEAD,
    FUZZ_GRANT,
    FUZZ_MANIFEST,
    FUZZ_LIST,
    FUZZ_BUNDLE,
    FUZZ_SECTIONS,
    FUZZ_ROOT,
    FUZZ_DOCUMENT_END
};

#define FUZZ_APP "sample"
#define FUZZ_SENDER 1
#define FUZZ_ALGORITHM "sixteen letters."

/* The target of every pack, and the name of whatever else needs one. */
static inline struct vkw_hash fuzz_name(void)
{
    return vkw_hash_of(vkw_bytes_of(FUZZ_APP));
}

/* A file in memory, which the caller closes. */
static inline int fuzz_file(struct vkw_bytes bytes)
{
    int fd = memfd_create("input", MFD_CLOEXEC);
    FUZZ_REQUIRE(fd >= 0 && vkw_write_all(fd, bytes.data, bytes.size));
    return fd;
}

/* Reads every byte, so that the sanitizers see a view that is too long. */
static inline void fuzz_touch(struct vkw_bytes bytes)
{
    volatile uint8_t last = 0;
    for (size_t i = 0; i < bytes.size; i++)
        last = bytes.data[i];
    (void)last;
}

#endif
