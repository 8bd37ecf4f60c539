/* Which app a process belongs to, by what its launcher says. */
#ifndef VKW_CLIENT_CORE_APP_NAME_H
#define VKW_CLIENT_CORE_APP_NAME_H

#include "lib/util/text.h"

/* The name that the environment gives the game (docs/layer.md), or "". */
struct vkw_text app_name_from_environment(void);
/* The first there is of that name, the application's and the executable's. */
struct vkw_text app_name(const char *application);
/* The name that drivers know this program by. */
const char *app_executable(void);
/* Whether this program is a compositor, a browser or a launcher that nobody gave a name. */
bool app_is_part_of_desktop(void);

#endif
