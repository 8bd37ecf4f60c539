/* What an app told the driver. Drivers compile differently for different profiles. */
#ifndef VKW_RECIPE_PROFILE_H
#define VKW_RECIPE_PROFILE_H

#include "lib/recipe/features.h"
#include "lib/recipe/target.h"
#include "lib/util/arena.h"

#define VKW_PROFILE_LIST_MAX 1024
/* In place of a mask: whoever made the profile did not know the struct. */
#define VKW_FEATURES_UNREAD (1ULL << 63)

struct vkw_feature_set {
    uint32_t stype;
    uint64_t enabled; /* a bit for each member of the struct */
};

/* Points to memory that others own. A NULL name is the same as an empty one. */
struct vkw_profile {
    const char *application;
    const char *engine;
    const char *executable;
    const char *options; /* see options.h */
    uint32_t application_version;
    uint32_t engine_version;
    uint32_t api_version;
    /* From a Fossilize archive, which lists no extensions and only the features that are known to
     * change code. A worker adds what its recipes need. */
    bool partial;
    size_t extension_count;
    const char *const *extensions;
    size_t feature_count;
    const struct vkw_feature_set *features;
};

/* A name for all that differ from an encoded profile only in the application's and engine's
 * versions. It is no profile's own. Zeros if the bytes are no profile. */
struct vkw_hash vkw_profile_family(struct vkw_bytes encoded);

/* Copies the names and versions into `arena`. `info` may be NULL. */
void vkw_profile_set_application(struct vkw_profile *profile, const VkApplicationInfo *info,
                                 struct vkw_arena *arena);
/* Points to the extensions, and gathers the features in `arena`. Structs that the headers
 * do not know get VKW_FEATURES_UNREAD. After either call, arena->failed tells of a failure. */
void vkw_profile_set_device(struct vkw_profile *profile, const VkDeviceCreateInfo *info,
                            struct vkw_arena *arena);
/* VKW_UNSUPPORTED names the structs whose features no worker of this build can enable. */
enum vkw_code vkw_profile_check_features(const struct vkw_profile *profile, struct vkw_error *err);
/* NULL if the profile does not list the struct. */
const struct vkw_feature_set *vkw_profile_find(const struct vkw_profile *profile, uint32_t stype);
/* Whether any struct enables a feature of this name. */
bool vkw_profile_enables(const struct vkw_profile *profile, const char *feature);

/* Features that are known to change the code that drivers make. Ends with NULL. */
extern const char *const vkw_code_changing_features[];
/* `name` is the hash of the encoded profile. */
struct vkw_variant vkw_profile_variant(const struct vkw_profile *profile,
                                       const struct vkw_hash *name);

/* Replaces the contents of `out`. The order of extensions and features does not count. */
enum vkw_code vkw_profile_encode(const struct vkw_profile *profile, struct vkw_buffer *out,
                                 struct vkw_error *err);
/* No name is NULL in the result, which lives in `arena`. */
enum vkw_code vkw_profile_decode(struct vkw_bytes bytes, struct vkw_arena *arena,
                                 struct vkw_profile *profile, struct vkw_error *err);

#endif
