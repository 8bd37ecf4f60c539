/* Valve's KeyValues text, in which Steam writes libraryfolders.vdf and app manifests. */
#ifndef VKW_STEAM_VDF_H
#define VKW_STEAM_VDF_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

#define VKW_VDF_DEPTH_MAX 32

/* `keys` are those of the enclosing blocks, then the value's own. All last only for the call. */
typedef enum vkw_code vkw_vdf_visit(void *context, const char *const *keys, size_t key_count,
                                    const char *value, struct vkw_error *err);

/* Visits each value in turn, up to a mistake, whose line the message names. */
enum vkw_code vkw_vdf_parse(struct vkw_bytes text, vkw_vdf_visit *visit, void *context,
                            struct vkw_error *err);
/* The same for a file, which may be UTF-16. */
enum vkw_code vkw_vdf_read(const char *path, vkw_vdf_visit *visit, void *context,
                           struct vkw_error *err);

#endif
