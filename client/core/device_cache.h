/* One VkDevice as vkwarm sees it: all that the library and the layer have in common. Thread-safe.
 *
 * A pipeline takes three steps. device_cache_try creates it from a blob if it can. If not, the
 * caller has the driver create it as the program asked. device_cache_conclude then counts and
 * records it. */
#ifndef VKW_CLIENT_CORE_DEVICE_CACHE_H
#define VKW_CLIENT_CORE_DEVICE_CACHE_H

#include "client/core/blob_cache.h"
#include "client/core/handle_map.h"
#include "client/core/record/recorder.h"
#include "lib/recipe/profile.h"

/* Where else to look when the packs do not know. Either may be NULL. */
struct sources {
    module_finder *find_module;
    /* Without `out`, it is found and not read. */
    struct blob_candidate (*find_blob)(void *context, const struct vkw_hash *recipe,
                                       struct vkw_buffer *out);
    void *context;
};

struct device_cache {
    struct driver driver;   /* the owner fills in these two */
    struct sources sources; /* before the first pipeline */
    struct vkw_target target;
    struct vkw_variant variant;
    bool has_identifiers; /* the program enabled shaderModuleIdentifier */
    struct encoded_object *profile;
    struct handle_map map;
    struct recorder *recorder;
    struct blob_cache blobs;
    struct fork_mutex mutex; /* of the spares */
    struct workspace *spares;
};

/* Starts connecting. Fills in the profile's executable. A failure leaves nothing to finish. */
enum vkw_code device_cache_init(struct device_cache *device,
                                const struct vkw_client_options *options,
                                struct vkw_profile profile, size_t blob_budget,
                                struct run_stats *stats, struct vkw_error *err);
void device_cache_finish(struct device_cache *device);

/* Notes an object that pipelines may refer to. After a failure they are unsupported. */
enum vkw_code device_cache_track(struct device_cache *device, enum vkw_kind kind, uint64_t handle,
                                 const void *info, struct vkw_error *err);
/* A `handle` of 0 only records the SPIR-V. */
void device_cache_track_module(struct device_cache *device, uint64_t handle, struct vkw_bytes spirv,
                               struct vkw_bytes alias);
void device_cache_record_inline_modules(struct device_cache *device,
                                        const struct encoded_info *encoding);

enum lookup_result {
    LOOKUP_RESULT_OFF,           /* the app is disabled */
    LOOKUP_RESULT_UNSUPPORTED,   /* it has no recipe */
    LOOKUP_RESULT_UNNAMED,       /* it links a library whose recipe is not known */
    LOOKUP_RESULT_ABSENT,        /* there is no blob */
    LOOKUP_RESULT_OTHER_PROFILE, /* only other profiles have blobs, and the driver took none */
    LOOKUP_RESULT_REJECTED,      /* the driver did not take this profile's blob */
    LOOKUP_RESULT_LOADED,        /* created with a blob, by a driver that may have compiled */
    LOOKUP_RESULT_UNDONE, /* it hit, but went to the driver again with a batch that did not */
    LOOKUP_RESULT_HIT,
};

struct attempt {
    enum lookup_result found;
    bool compiles; /* false for fast links and interface libraries, which are not counted */
    bool is_library;
    bool has_stages;
    bool captured; /* the caller will send a blob for it */
    bool is_named; /* `recipe` is final */
    struct vkw_hash recipe;
    bool primed;                   /* this profile has a blob */
    uint32_t cost_us;              /* of a hit */
    struct encoded_object *object; /* if it is to be recorded or linked */
    VkPipeline pipeline;
    struct blob_id blob; /* that `pipeline` came from */
    size_t rank;         /* of that among the recipe's */
    /* Of a miss. */
    uint64_t missed_at;
    uint32_t companions; /* other misses that go to the driver in the same call */
    char *reason;        /* why it has no recipe, or NULL */
};

void device_cache_try(struct device_cache *device, enum vkw_kind kind, const void *info,
                      const VkAllocationCallbacks *allocator, struct attempt *attempt);
/* `pipeline` is what the program gets, which may be null. Follow with device_cache_drop. */
void device_cache_conclude(struct device_cache *device, const struct attempt *attempt,
                           VkPipeline pipeline);
/* Frees all of an attempt but its pipeline. */
void device_cache_drop(struct attempt *attempt);

/* Loads the likeliest blob of a recipe. May wait, as blob_cache_hold_ahead does. */
void device_cache_load_ahead(struct device_cache *device, const struct vkw_hash *recipe,
                             struct vkw_blob_reader *reader);

#endif
