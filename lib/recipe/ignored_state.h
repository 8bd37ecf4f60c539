/* Which parts of a create info Vulkan reads. Internal to the encoder. */
#ifndef VKW_RECIPE_IGNORED_STATE_H
#define VKW_RECIPE_IGNORED_STATE_H

#include "lib/recipe/codec.h"

struct vkw_gates {
    uint32_t closed; /* a bit for each gate that depends on the pipeline */
    const VkPipelineDynamicStateCreateInfo *dynamic;
};

/* Sets up the gates for `info`, and fills in all of `named` but its ref. */
enum vkw_code vkw_gates_init(struct vkw_gates *gates, enum vkw_kind kind, const void *info,
                             const struct vkw_namer *namer, struct vkw_named *named,
                             struct vkw_error *err);
bool vkw_gate_is_open(const struct vkw_gates *gates, enum vkw_gate gate, const void *object);
bool vkw_state_is_dynamic(const struct vkw_gates *gates, uint32_t state);

static inline bool vkw_field_is_read(const struct vkw_gates *gates, const struct vkw_field *field,
                                     const void *object)
{
    if (field->has_dynamic && vkw_state_is_dynamic(gates, field->dynamic))
        return false;
    return field->gate == VKW_GATE_OPEN || vkw_gate_is_open(gates, field->gate, object);
}

#endif
