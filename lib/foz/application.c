/* Application info and profiles. */
#include "lib/foz/format.h"
#include "lib/recipe/profile.h"

/* Our own member, with all of the profile. Fossilize has no place for extensions or most features.
 */
#define WHOLE_PROFILE "vkwarmProfile"
#define CORE_FEATURES VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2

/* The feature structs that Fossilize reads. It drops a record that has any other. */
static const struct {
    uint32_t stype;
    bool promoted; /* its one member may have been enabled through a core version's struct */
} known_features[] = {
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_ROBUSTNESS_2_FEATURES_EXT},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_IMAGE_ROBUSTNESS_FEATURES_EXT, true},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FRAGMENT_SHADING_RATE_ENUMS_FEATURES_NV},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FRAGMENT_SHADING_RATE_FEATURES_KHR},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MESH_SHADER_FEATURES_NV},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MESH_SHADER_FEATURES_EXT},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_DESCRIPTOR_BUFFER_FEATURES_EXT},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PRIMITIVES_GENERATED_QUERY_FEATURES_EXT},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_IMAGE_2D_VIEW_OF_3D_FEATURES_EXT},
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PIPELINE_ROBUSTNESS_FEATURES_EXT, true},
#ifdef VK_EXT_shader_object
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_OBJECT_FEATURES_EXT},
#endif
#ifdef VK_KHR_maintenance8
    {VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MAINTENANCE_8_FEATURES_KHR},
#endif
};

static const char *text_of(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    return json_object_is_type(value, json_type_string) ? json_object_get_string(value) : NULL;
}

static void parse_features(uint64_t stype, json_object *value, struct vkw_feature_set *sets,
                           struct vkw_profile *profile)
{
    if (!stype || stype > INT32_MAX || vkw_profile_find(profile, (uint32_t)stype))
        return;
    const struct vkw_feature_struct *type = vkw_feature_struct_find((uint32_t)stype);
    struct vkw_feature_set set = {(uint32_t)stype, type ? 0 : VKW_FEATURES_UNREAD};
    for (unsigned i = 0; type && i < type->count; i++)
        if (json_object_get_boolean(json_object_object_get(value, type->names[i])))
            set.enabled |= 1ULL << i;
    sets[profile->feature_count++] = set;
}

enum vkw_code foz_parse_application(json_object *record, struct vkw_buffer *out,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_OBJECT_MAX};
    struct vkw_profile profile;
    struct vkw_bytes whole;
    if (foz_base64_get(json_object_object_get(record, WHOLE_PROFILE), &arena, &whole) &&
        vkw_profile_decode(whole, &arena, &profile, NULL) == VKW_OK)
        return vkw_profile_encode(&profile, out, err);
    vkw_arena_clear(&arena);

    json_object *info = json_object_object_get(record, "applicationInfo");
    json_object *features = json_object_object_get(record, "physicalDeviceFeatures");
    if (record && !info && !features && json_object_object_length(record) > 1)
        return vkw_fail(err, VKW_INVALID, "its JSON does not hold what its header says");
    struct vkw_feature_set *sets =
        VKW_ARENA_NEW(&arena, struct vkw_feature_set, VKW_PROFILE_LIST_MAX + 1);
    if (!sets)
        return vkw_fail_memory(err);
    profile = (struct vkw_profile){
        .application = text_of(info, "applicationName"),
        .engine = text_of(info, "engineName"),
        .application_version = (uint32_t)foz_number(info, "applicationVersion"),
        .engine_version = (uint32_t)foz_number(info, "engineVersion"),
        .api_version = (uint32_t)foz_number(info, "apiVersion"),
        .partial = true,
        .features = sets,
    };
    if (json_object_object_get(features, "robustBufferAccess"))
        parse_features(CORE_FEATURES, features, sets, &profile);
    json_object *chain = json_object_object_get(features, "pNext");
    size_t length =
        json_object_is_type(chain, json_type_array) ? json_object_array_length(chain) : 0;
    /* With one struct too many, encoding fails and says so. */
    for (size_t i = 0; i < length && profile.feature_count <= VKW_PROFILE_LIST_MAX; i++) {
        json_object *link = json_object_array_get_idx(chain, i);
        parse_features(foz_number(link, "sType"), link, sets, &profile);
    }
    return vkw_profile_encode(&profile, out, err);
}

static void print_features(const struct vkw_profile *profile, json_object *out)
{
    vkw_json_number(out, "robustBufferAccess", vkw_profile_enables(profile, "robustBufferAccess"));
    json_object *chain = NULL;
    for (size_t i = 0; i < VKW_COUNT(known_features); i++) {
        const struct vkw_feature_struct *type = vkw_feature_struct_find(known_features[i].stype);
        const struct vkw_feature_set *set = vkw_profile_find(profile, known_features[i].stype);
        if (!type)
            continue;
        uint64_t enabled = set ? set->enabled : 0;
        enabled |= known_features[i].promoted && vkw_profile_enables(profile, type->names[0]);
        if (!set && !enabled)
            continue;
        chain = chain ? chain : vkw_json_array(out, "pNext");
        json_object *link = vkw_json_item(chain);
        vkw_json_number(link, "sType", type->stype);
        for (unsigned member = 0; member < type->count; member++)
            vkw_json_number(link, type->names[member], enabled >> member & 1);
    }
}

enum vkw_code foz_print_application(struct vkw_bytes bytes, json_object *record,
                                    struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    VKW_TRY(vkw_profile_decode(bytes, &arena, &profile, err));
    json_object *info = vkw_json_object(record, "applicationInfo");
    if (*profile.application)
        vkw_json_text(info, "applicationName", profile.application);
    if (*profile.engine)
        vkw_json_text(info, "engineName", profile.engine);
    /* Without these, the replayer chooses its own version of Vulkan. */
    if (profile.api_version || !profile.partial) {
        vkw_json_number(info, "applicationVersion", profile.application_version);
        vkw_json_number(info, "engineVersion", profile.engine_version);
        vkw_json_number(info, "apiVersion", VKW_MAX(profile.api_version, VK_API_VERSION_1_0));
    }
    print_features(&profile, vkw_json_object(record, "physicalDeviceFeatures"));
    json_object_object_add(record, WHOLE_PROFILE, foz_base64(bytes));
    return VKW_OK;
}
