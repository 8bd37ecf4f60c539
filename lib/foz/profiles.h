/* Which profiles a pipeline was used under, for the many that have no link to say so. */
#ifndef VKW_FOZ_PROFILES_H
#define VKW_FOZ_PROFILES_H

#include "lib/foz/index.h"

struct foz_profiles {
    size_t count;
    struct vkw_hash names[VKW_FOZ_UNLINKED_PROFILES_MAX];
};

/* Notes what Steam says with a file's name, and with its folder's. */
void foz_file_read_path(struct foz_file *file);

/* Does nothing if the name is there, or the list is full. */
void foz_profiles_add(struct foz_profiles *profiles, const struct vkw_hash *name);
/* Adds those of the application in the file's name; failing that, of those in the file; and failing
 * that, of those in its bucket. `known` maps an application's hash to its profile's name. */
void foz_profiles_add_file(struct foz_profiles *profiles, const struct foz_index *index,
                           const struct vkw_map *known, const struct foz_file *file);

#endif
