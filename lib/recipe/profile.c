#include "lib/recipe/profile.h"

#include <stdio.h>
#include <stdlib.h>

#include "lib/recipe/options.h"

static struct vkw_bytes name_bytes(const char *name)
{
    return name ? VKW_BYTES(name, strnlen(name, VKW_STRING_MAX - 1)) : VKW_BYTES("", 0);
}

void vkw_profile_set_application(struct vkw_profile *profile, const VkApplicationInfo *info,
                                 struct vkw_arena *arena)
{
    if (!info)
        return;
    profile->application = vkw_arena_string(arena, name_bytes(info->pApplicationName));
    profile->engine = vkw_arena_string(arena, name_bytes(info->pEngineName));
    profile->application_version = info->applicationVersion;
    profile->engine_version = info->engineVersion;
    profile->api_version = info->apiVersion;
}

static bool has_no_features(uint32_t stype)
{
    const uint32_t *known = vkw_device_stypes;
    while (*known && *known != stype)
        known++;
    return *known == stype;
}

void vkw_profile_set_device(struct vkw_profile *profile, const VkDeviceCreateInfo *info,
                            struct vkw_arena *arena)
{
    profile->extension_count = info->enabledExtensionCount;
    profile->extensions = info->ppEnabledExtensionNames;

    struct vkw_chain_guard chain = {0};
    VKW_CHAIN_EACH (link, info->pNext)
        if (vkw_chain_loops(&chain, link))
            break;
    struct vkw_feature_set *sets = VKW_ARENA_NEW(arena, struct vkw_feature_set, chain.length + 1);
    profile->features = sets;
    profile->feature_count = 0;
    if (!sets)
        return;
    if (info->pEnabledFeatures)
        sets[profile->feature_count++] = (struct vkw_feature_set){
            VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2,
            vkw_feature_mask((const VkBool32 *)info->pEnabledFeatures,
                             sizeof *info->pEnabledFeatures / sizeof(VkBool32))};
    const VkBaseInStructure *link = info->pNext;
    for (size_t i = 0; i < chain.length; i++, link = link->pNext) {
        if (has_no_features(link->sType) || vkw_profile_find(profile, link->sType))
            continue;
        const struct vkw_feature_struct *type = vkw_feature_struct_find(link->sType);
        sets[profile->feature_count++] = (struct vkw_feature_set){
            link->sType,
            type ? vkw_feature_mask(vkw_feature_members(link), type->count) : VKW_FEATURES_UNREAD};
    }
}

enum vkw_code vkw_profile_check_features(const struct vkw_profile *profile, struct vkw_error *err)
{
    char list[160];
    size_t length = 0, count = 0;
    for (size_t i = 0; i < profile->feature_count; i++) {
        const struct vkw_feature_set *set = &profile->features[i];
        if (!set->enabled ||
            (!(set->enabled & VKW_FEATURES_UNREAD) && vkw_feature_struct_find(set->stype)))
            continue;
        if (length < sizeof list)
            length += (size_t)snprintf(list + length, sizeof list - length, "%s%u",
                                       count ? ", " : "", set->stype);
        count++;
    }
    if (!count)
        return VKW_OK;
    return vkw_fail(err, VKW_UNSUPPORTED,
                    "the program's device has %zu unknown struct%s (sType %s), so pipelines are "
                    "compiled without those features and may miss; a build with newer Vulkan "
                    "headers may know them",
                    count, count == 1 ? "" : "s", list);
}

const struct vkw_feature_set *vkw_profile_find(const struct vkw_profile *profile, uint32_t stype)
{
    for (size_t i = 0; i < profile->feature_count; i++)
        if (profile->features[i].stype == stype)
            return &profile->features[i];
    return NULL;
}

bool vkw_profile_enables(const struct vkw_profile *profile, const char *feature)
{
    for (size_t i = 0; i < profile->feature_count; i++) {
        const struct vkw_feature_struct *type = vkw_feature_struct_find(profile->features[i].stype);
        if (type && (profile->features[i].enabled & vkw_feature_bit(type, feature)))
            return true;
    }
    return false;
}

/* A feature's place here is its bit in stored traits, so add only at the end, up to 20. */
const char *const vkw_code_changing_features[] = {
    "robustBufferAccess", "robustBufferAccess2",
    "robustImageAccess",  "robustImageAccess2",
    "nullDescriptor",     "primitivesGeneratedQuery",
    "image2DViewOf3D",    "meshShaderQueries",
    "shaderObject",       NULL,
};

struct vkw_variant vkw_profile_variant(const struct vkw_profile *profile,
                                       const struct vkw_hash *name)
{
    struct vkw_variant variant = {vkw_load64(name)};
    for (unsigned i = 0; vkw_code_changing_features[i]; i++)
        variant.traits |= (uint32_t)vkw_profile_enables(profile, vkw_code_changing_features[i])
                          << i;
    /* Drivers choose workarounds by these names. Each sets one bit of four. */
    struct vkw_bytes engine = name_bytes(profile->engine);
    struct vkw_bytes application = name_bytes(profile->application);
    variant.traits |= 1U << (24 + vkw_checksum(engine.data, engine.size, 0) % 4);
    variant.traits |= 1U << (28 + vkw_checksum(application.data, application.size, 0) % 4);
    /* Under other options a blob hardly ever fits. */
    if (profile->options && *profile->options)
        variant.traits |=
            (uint32_t)(1 + vkw_checksum(profile->options, strlen(profile->options), 0) % 15) << 20;
    return variant;
}

static int by_text(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

static int by_stype(const void *a, const void *b)
{
    uint32_t left = ((const struct vkw_feature_set *)a)->stype;
    uint32_t right = ((const struct vkw_feature_set *)b)->stype;
    return (left > right) - (left < right);
}

/* Both lists end with a zero. */
static void encode_lists(const struct vkw_profile *profile, const char **extensions,
                         struct vkw_feature_set *features, struct vkw_buffer *out)
{
    qsort(extensions, profile->extension_count, sizeof *extensions, by_text);
    for (size_t i = 0; i < profile->extension_count; i++)
        if (*extensions[i] && (!i || strcmp(extensions[i - 1], extensions[i]) != 0))
            vkw_buffer_sized(out, name_bytes(extensions[i]));
    vkw_buffer_varint(out, 0);

    qsort(features, profile->feature_count, sizeof *features, by_stype);
    for (size_t i = 0; i < profile->feature_count; i++) {
        /* Only a partial profile needs to say that features are off. */
        if (features[i].stype && (features[i].enabled || profile->partial)) {
            vkw_buffer_varint(out, features[i].stype);
            vkw_buffer_varint(out, features[i].enabled);
        }
    }
    vkw_buffer_varint(out, 0);
}

enum vkw_code vkw_profile_encode(const struct vkw_profile *profile, struct vkw_buffer *out,
                                 struct vkw_error *err)
{
    if (VKW_MAX(profile->extension_count, profile->feature_count) > VKW_PROFILE_LIST_MAX)
        return vkw_fail(err, VKW_LIMIT, "a profile has more than %d extensions or feature structs",
                        VKW_PROFILE_LIST_MAX);
    VKW_AUTO(vkw_arena) arena = {0};
    const char **extensions =
        vkw_arena_copy(&arena, profile->extensions, profile->extension_count * sizeof *extensions);
    struct vkw_feature_set *features =
        vkw_arena_copy(&arena, profile->features, profile->feature_count * sizeof *features);
    if (!extensions || !features)
        return vkw_fail_memory(err);

    vkw_buffer_clear(out);
    vkw_object_begin(out, VKW_KIND_PROFILE, NULL, 0);
    vkw_buffer_sized(out, name_bytes(profile->application));
    vkw_buffer_sized(out, name_bytes(profile->engine));
    vkw_buffer_sized(out, name_bytes(profile->executable));
    vkw_buffer_varint(out, profile->application_version);
    vkw_buffer_varint(out, profile->engine_version);
    vkw_buffer_varint(out, profile->api_version);
    vkw_buffer_byte(out, profile->partial);
    encode_lists(profile, extensions, features, out);
    /* Last and only if there are any, so that other profiles keep their names. */
    if (profile->options && *profile->options)
        vkw_buffer_sized(out, vkw_bytes_of(profile->options));
    return out->failed ? vkw_fail_memory(err) : VKW_OK;
}

static const char *read_name(struct vkw_reader *reader, struct vkw_arena *arena)
{
    struct vkw_bytes text = vkw_reader_sized(reader);
    reader->overrun |= text.size >= VKW_STRING_MAX;
    const char *name = reader->overrun ? NULL : vkw_arena_string(arena, text);
    return name ? name : "";
}

static uint32_t read_word(struct vkw_reader *reader)
{
    uint64_t value = vkw_reader_varint(reader);
    reader->overrun |= value > UINT32_MAX;
    return (uint32_t)value;
}

enum vkw_code vkw_profile_decode(struct vkw_bytes bytes, struct vkw_arena *arena,
                                 struct vkw_profile *profile, struct vkw_error *err)
{
    struct vkw_object object;
    VKW_TRY(vkw_object_parse(bytes, &object, err));
    if (object.kind != VKW_KIND_PROFILE || object.ref_count)
        return vkw_fail(err, VKW_INVALID, "a %s is not a profile", vkw_kind_name(object.kind));
    const char **extensions = VKW_ARENA_NEW(arena, const char *, VKW_PROFILE_LIST_MAX);
    struct vkw_feature_set *features =
        VKW_ARENA_NEW(arena, struct vkw_feature_set, VKW_PROFILE_LIST_MAX);
    if (!extensions || !features)
        return vkw_fail_memory(err);

    struct vkw_reader reader = {object.body};
    *profile = (struct vkw_profile){.extensions = extensions, .features = features};
    profile->application = read_name(&reader, arena);
    profile->engine = read_name(&reader, arena);
    profile->executable = read_name(&reader, arena);
    profile->application_version = read_word(&reader);
    profile->engine_version = read_word(&reader);
    profile->api_version = read_word(&reader);
    profile->partial = vkw_reader_byte(&reader);
    const char *name;
    while (*(name = read_name(&reader, arena)) && profile->extension_count < VKW_PROFILE_LIST_MAX)
        extensions[profile->extension_count++] = name;
    uint32_t stype;
    while ((stype = read_word(&reader)) && profile->feature_count < VKW_PROFILE_LIST_MAX)
        features[profile->feature_count++] =
            (struct vkw_feature_set){stype, vkw_reader_varint(&reader)};
    bool has_options = reader.rest.size;
    struct vkw_bytes options = has_options ? vkw_reader_sized(&reader) : VKW_BYTES("", 0);
    profile->options = vkw_arena_string(arena, options);
    if (arena->failed)
        return vkw_fail_memory(err);
    if (reader.overrun || reader.rest.size || *name || stype || (has_options && !options.size) ||
        strlen(profile->options) != options.size || !vkw_options_are_plain(profile->options))
        return vkw_fail(err, VKW_INVALID, "a profile is malformed");
    return VKW_OK;
}

struct vkw_hash vkw_profile_family(struct vkw_bytes encoded)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_profile profile;
    if (vkw_profile_decode(encoded, &arena, &profile, NULL))
        return (struct vkw_hash){{0}};
    profile.application_version = profile.engine_version = 0;
    if (vkw_profile_encode(&profile, &bytes, NULL))
        return (struct vkw_hash){{0}};
    vkw_buffer_byte(&bytes, 0);
    return vkw_hash_of(VKW_VIEW(bytes));
}
