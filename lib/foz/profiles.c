/* Steam records a run as NAME.HASH.N.foz, with the hash of its application info, and leaves out the
 * records that another file has. A folder NAME.HASH is a bucket: the recordings and the download of
 * applications that compile alike. */
#include "lib/foz/profiles.h"

#include "lib/util/file.h"

#define HASH_DIGITS 16

static bool hash_in_name(const char *path, uint64_t *hash)
{
    const char *name = strrchr(path, '/');
    for (const char *dot = name ? name : path; (dot = strchr(dot, '.')); dot++)
        if (strcspn(dot + 1, ".") == HASH_DIGITS && foz_hash_parse(dot + 1, HASH_DIGITS, hash))
            return true;
    return false;
}

void foz_file_read_path(struct foz_file *file)
{
    struct vkw_path folder = vkw_path_parent(file->archive.name);
    uint64_t hash;
    file->names_application = hash_in_name(file->archive.name, &file->application);
    if (hash_in_name(folder.text, &hash))
        file->bucket = hash | 1ULL << 63;
}

void foz_profiles_add(struct foz_profiles *profiles, const struct vkw_hash *name)
{
    for (size_t i = 0; i < profiles->count; i++)
        if (vkw_hash_equal(&profiles->names[i], name))
            return;
    if (profiles->count < VKW_COUNT(profiles->names))
        profiles->names[profiles->count++] = *name;
}

static bool add_application(struct foz_profiles *profiles, const struct vkw_map *known,
                            const uint64_t *application)
{
    const struct vkw_hash *name = vkw_map_get(known, application);
    if (name)
        foz_profiles_add(profiles, name);
    return name;
}

static bool add_own(struct foz_profiles *profiles, const struct foz_index *index,
                    const struct vkw_map *known, const struct foz_file *file)
{
    if (file->names_application && add_application(profiles, known, &file->application))
        return true;
    bool found = false;
    const uint64_t *held = (const void *)index->held_applications.data;
    for (size_t i = 0; i < VKW_MIN(file->held_count, VKW_FOZ_UNLINKED_PROFILES_MAX); i++)
        found |= add_application(profiles, known, &held[file->first_held + i]);
    return found;
}

void foz_profiles_add_file(struct foz_profiles *profiles, const struct foz_index *index,
                           const struct vkw_map *known, const struct foz_file *file)
{
    if (add_own(profiles, index, known, file) || !file->bucket)
        return;
    const struct foz_file *files = (const void *)index->files.data;
    for (size_t i = 0; i < VKW_LENGTH(index->files, *files); i++)
        if (files[i].bucket == file->bucket)
            add_own(profiles, index, known, &files[i]);
}
