/* The names of SPIR-V that was hashed lately. Inline SPIR-V comes again with every pipeline that
 * has it, and SHA-256 would then cost as much as the rest of a hit. Thread-safe. */
#ifndef VKW_CLIENT_CORE_SPIRV_NAMES_H
#define VKW_CLIENT_CORE_SPIRV_NAMES_H

#include "client/core/fork_mutex.h"
#include "lib/util/hash.h"

struct spirv_names {
    struct fork_mutex mutex;
    struct spirv_name *table; /* NULL if nothing can be remembered */
    uint8_t secret[192];
};

void spirv_names_init(struct spirv_names *names);
void spirv_names_finish(struct spirv_names *names);
/* As vkw_hash_of. */
struct vkw_hash spirv_names_get(struct spirv_names *names, struct vkw_bytes spirv);

#endif
