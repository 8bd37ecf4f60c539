/* SPIR-V is recognised by its 128-bit XXH3 under a random secret, so that no author of shaders can
 * make two that are taken for one. */
#include "client/core/spirv_names.h"

#include <stdlib.h>
#include <sys/random.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#define SLOTS 8192

struct spirv_name {
    XXH128_hash_t fingerprint;
    struct vkw_hash name;
};

void spirv_names_init(struct spirv_names *names)
{
    bool has_secret =
        getrandom(names->secret, sizeof names->secret, GRND_NONBLOCK) == sizeof names->secret;
    names->table = has_secret ? calloc(SLOTS, sizeof *names->table) : NULL;
    fork_mutex_init(&names->mutex, NULL, NULL);
}

void spirv_names_finish(struct spirv_names *names)
{
    fork_mutex_finish(&names->mutex);
    free(names->table);
}

struct vkw_hash spirv_names_get(struct spirv_names *names, struct vkw_bytes spirv)
{
    if (!names->table)
        return vkw_hash_of(spirv);
    XXH128_hash_t fingerprint =
        XXH3_128bits_withSecret(spirv.data, spirv.size, names->secret, sizeof names->secret);
    struct spirv_name *slot = &names->table[fingerprint.low64 % SLOTS];
    fork_mutex_lock(&names->mutex);
    struct spirv_name entry = *slot;
    fork_mutex_unlock(&names->mutex);
    if (!XXH128_isEqual(entry.fingerprint, fingerprint)) {
        entry = (struct spirv_name){fingerprint, vkw_hash_of(spirv)};
        fork_mutex_lock(&names->mutex);
        *slot = entry;
        fork_mutex_unlock(&names->mutex);
    }
    return entry.name;
}
