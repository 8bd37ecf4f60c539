/* Where Steam keeps its games' pipelines, and what it calls the games. */
#ifndef VKW_STEAM_LIBRARY_H
#define VKW_STEAM_LIBRARY_H

#include "lib/util/arena.h"
#include "lib/util/text.h"

#define VKW_STEAM_LIBRARIES_MAX 256

/* Starts as {0}. Each is the real path of a steamapps folder, once. */
struct vkw_steam_libraries {
    size_t count;
    const char *folders[VKW_STEAM_LIBRARIES_MAX];
    struct vkw_arena arena;
};

void vkw_steam_libraries_finish(struct vkw_steam_libraries *libraries);
/* `path` is a library, or its steamapps or shadercache folder. False if it is none of these. */
bool vkw_steam_add_library(struct vkw_steam_libraries *libraries, const char *path);
/* Adds this user's: those of Steam as a package, a Flatpak and a Snap, those that each lists, and
 * those on mounted cards. A list that cannot be read gets a warning. */
void vkw_steam_find_libraries(struct vkw_steam_libraries *libraries);

/* Fills an empty buffer with the uint32_t ids that have a manifest or a shader cache, in order. */
enum vkw_code vkw_steam_list_games(const struct vkw_steam_libraries *libraries,
                                   struct vkw_buffer *ids, struct vkw_error *err);
/* Fit to be an app's name, or "". A manifest that cannot be read gets a warning. */
struct vkw_text vkw_steam_title(const struct vkw_steam_libraries *libraries, uint32_t id);

#endif
