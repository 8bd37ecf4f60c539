/* Which fields differ between two recipes, or two profiles. */
#ifndef VKW_RECIPE_DIFFERENCE_H
#define VKW_RECIPE_DIFFERENCE_H

#include "lib/recipe/object.h"
#include "lib/util/arena.h"

/* Every field of an object, and of all that it refers to, as text. Starts as {0}. */
struct vkw_field_list {
    struct vkw_buffer fields;
    struct vkw_arena arena;
};

/* A root of kind 0 is a pipeline. A very large one is cut short. */
enum vkw_code vkw_field_list_read(struct vkw_field_list *list, const struct vkw_ref *root,
                                  vkw_object_loader *load, void *context, struct vkw_error *err);
void vkw_field_list_finish(struct vkw_field_list *list);

/* Points into the lists. A value is NULL where there is no such field. */
struct vkw_difference {
    const char *path; /* such as "layout.pSetLayouts[0].pBindings[1].descriptorType" */
    const char *left;
    const char *right;
};

/* Gives how many fields differ, and fills in the first `most`, those that both have first. */
size_t vkw_field_list_compare(const struct vkw_field_list *left, const struct vkw_field_list *right,
                              struct vkw_difference *differences, size_t most);

#endif
