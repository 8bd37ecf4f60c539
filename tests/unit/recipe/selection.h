/* For tests that make random create infos. */
#ifndef VKW_TESTS_SELECTION_H
#define VKW_TESTS_SELECTION_H

#include "lib/recipe/schema.h"
#include "tests/unit/unit.h"

/* A valid value for the selector of the struct's union. */
static inline uint32_t random_selection(const struct vkw_struct *type, uint64_t *seed)
{
    for (;;) {
        const struct vkw_field *field = &type->fields[random_next(seed) % type->field_count];
        if (field->in_union)
            return field->selection;
    }
}

#endif
