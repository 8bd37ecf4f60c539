/* Launch options: the variables that change what a driver compiles, such as RADV_PERFTEST. As text
 * they are "NAME=value NAME=value", sorted. A value is plain words, so it is never a path. */
#ifndef VKW_RECIPE_OPTIONS_H
#define VKW_RECIPE_OPTIONS_H

#include <stdbool.h>

#define VKW_OPTIONS_MAX 1024

struct vkw_options {
    char text[VKW_OPTIONS_MAX];
};

/* Those of this process. */
struct vkw_options vkw_options_current(void);
/* Whether the text has only the characters that options are made of. */
bool vkw_options_are_plain(const char *text);
/* Replaces this process's options. `text` may come from anyone: what is no option is left out. */
void vkw_options_apply(const char *text);

#endif
