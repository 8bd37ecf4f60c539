#include "lib/recipe/features.h"

#include "lib/util/text.h"

const struct vkw_feature_struct *vkw_feature_struct_find(uint32_t stype)
{
    for (size_t i = 0; i < vkw_feature_struct_count; i++)
        if (vkw_feature_structs[i].stype == stype)
            return &vkw_feature_structs[i];
    return NULL;
}

uint64_t vkw_feature_bit(const struct vkw_feature_struct *type, const char *name)
{
    for (unsigned i = 0; i < type->count; i++)
        if (strcmp(type->names[i], name) == 0)
            return 1ULL << i;
    return 0;
}

uint64_t vkw_feature_mask(const VkBool32 *members, unsigned count)
{
    uint64_t mask = 0;
    for (unsigned i = 0; i < count; i++)
        mask |= (uint64_t)(members[i] != VK_FALSE) << i;
    return mask;
}

static bool evaluate(const char **at, bool (*has)(const void *, const char *), const void *context)
{
    bool result = true;
    for (char joiner = '+';; joiner = *(*at)++) {
        bool term;
        if (**at == '(') {
            ++*at;
            term = evaluate(at, has, context);
            *at += **at == ')';
        } else {
            char name[VK_MAX_EXTENSION_NAME_SIZE];
            size_t length = strcspn(*at, "+,)");
            vkw_text_copy(name, VKW_MIN(length + 1, sizeof name), *at);
            term = !length || has(context, name);
            *at += length;
        }
        result = joiner == '+' ? result && term : result || term;
        if (**at != '+' && **at != ',')
            return result;
    }
}

bool vkw_needs_met(const char *needs, bool (*has)(const void *context, const char *name),
                   const void *context)
{
    return evaluate(&needs, has, context);
}
