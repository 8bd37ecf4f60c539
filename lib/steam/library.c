#include "lib/steam/library.h"

#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>

#include "lib/steam/vdf.h"
#include "lib/util/file.h"
#include "lib/util/log.h"

#define MANIFEST_PREFIX "appmanifest_"

void vkw_steam_libraries_finish(struct vkw_steam_libraries *libraries)
{
    vkw_arena_finish(&libraries->arena);
}

static bool add_steamapps(struct vkw_steam_libraries *libraries, const char *path)
{
    struct vkw_path real;
    struct stat status;
    if (!realpath(path, real.text) || stat(real.text, &status) != 0 || !S_ISDIR(status.st_mode))
        return false;
    for (size_t i = 0; i < libraries->count; i++)
        if (strcmp(libraries->folders[i], real.text) == 0)
            return true;
    const char *kept = vkw_arena_string(&libraries->arena, vkw_bytes_of(real.text));
    if (kept && libraries->count < VKW_STEAM_LIBRARIES_MAX)
        libraries->folders[libraries->count++] = kept;
    return true;
}

/* Libraries from before 2015 have the capitals. */
static bool add_root(struct vkw_steam_libraries *libraries, const char *path)
{
    return add_steamapps(libraries, vkw_path("%s/steamapps", path).text) ||
           add_steamapps(libraries, vkw_path("%s/SteamApps", path).text);
}

static bool is_called(const char *path, const char *name)
{
    const char *slash = strrchr(path, '/');
    return strcasecmp(slash ? slash + 1 : path, name) == 0;
}

bool vkw_steam_add_library(struct vkw_steam_libraries *libraries, const char *path)
{
    if (add_root(libraries, path))
        return true;
    /* As it was typed first, since shadercache is often a link to another disk. */
    struct vkw_path spellings[2] = {vkw_path("%s", path)};
    for (char *end = strchr(spellings[0].text, '\0'); end > spellings[0].text && end[-1] == '/';)
        *--end = '\0';
    size_t count = realpath(path, spellings[1].text) ? 2 : 0;
    for (size_t i = 0; i < count; i++) {
        if (is_called(spellings[i].text, "shadercache"))
            return add_steamapps(libraries, vkw_path_parent(spellings[i].text).text);
        if (is_called(spellings[i].text, "steamapps"))
            return add_steamapps(libraries, spellings[i].text);
    }
    return false;
}

/* "1" { "path" "FOLDER" }, or until 2021, "1" "FOLDER". */
static enum vkw_code add_listed(void *libraries, const char *const *keys, size_t key_count,
                                const char *value, struct vkw_error *err)
{
    (void)err;
    uint64_t number;
    if ((key_count == 2 || (key_count == 3 && strcasecmp(keys[2], "path") == 0)) &&
        vkw_parse_number(keys[1], &number) && !add_root(libraries, value))
        vkw_log(VKW_LOG_INFO, "the library %s is not there now", value);
    return VKW_OK;
}

static void add_installation(struct vkw_steam_libraries *libraries, const char *root)
{
    size_t before = libraries->count;
    bool found = add_root(libraries, root);
    if (found && libraries->count == before)
        return;
    struct vkw_error err;
    enum vkw_code code = VKW_NOT_FOUND;
    if (found)
        code = vkw_vdf_read(vkw_path("%s/libraryfolders.vdf", libraries->folders[before]).text,
                            add_listed, libraries, &err);
    if (code == VKW_NOT_FOUND)
        code = vkw_vdf_read(vkw_path("%s/config/libraryfolders.vdf", root).text, add_listed,
                            libraries, &err);
    if (code && code != VKW_NOT_FOUND)
        vkw_log(VKW_LOG_WARNING, "%s", err.message);
}

/* A card from another machine is in no list. */
static void add_cards(struct vkw_steam_libraries *libraries)
{
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    if (!mounts)
        return;
    for (const struct mntent *mount; (mount = getmntent(mounts));) {
        if (strncmp(mount->mnt_dir, "/run/media/", strlen("/run/media/")) != 0 &&
            strncmp(mount->mnt_dir, "/media/", strlen("/media/")) != 0)
            continue;
        add_root(libraries, mount->mnt_dir);
        add_root(libraries, vkw_path("%s/SteamLibrary", mount->mnt_dir).text);
    }
    endmntent(mounts);
}

void vkw_steam_find_libraries(struct vkw_steam_libraries *libraries)
{
    static const char *const roots[] = {
        ".steam/steam",
        ".steam/root",
        ".steam/debian-installation",
        ".local/share/Steam",
        ".var/app/com.valvesoftware.Steam/.local/share/Steam",
        ".var/app/com.valvesoftware.Steam/data/Steam",
        "snap/steam/common/.local/share/Steam",
    };
    const char *home = getenv("HOME"), *data = getenv("XDG_DATA_HOME");
    if (data && *data)
        add_installation(libraries, vkw_path("%s/Steam", data).text);
    for (size_t i = 0; home && i < VKW_COUNT(roots); i++)
        add_installation(libraries, vkw_path("%s/%s", home, roots[i]).text);
    add_cards(libraries);
}

static enum vkw_code note_id(void *ids, const char *folder, const char *name, struct vkw_error *err)
{
    (void)folder, (void)err;
    bool manifest = strncmp(name, MANIFEST_PREFIX, strlen(MANIFEST_PREFIX)) == 0;
    const char *digits = manifest ? name + strlen(MANIFEST_PREFIX) : name;
    char *rest;
    unsigned long long id = strtoull(digits, &rest, 10);
    if (*digits >= '1' && *digits <= '9' && id <= UINT32_MAX &&
        strcmp(rest, manifest ? ".acf" : "") == 0)
        vkw_buffer_append(ids, &(uint32_t){(uint32_t)id}, sizeof(uint32_t));
    return VKW_OK;
}

static int by_id(const void *a, const void *b)
{
    return (vkw_load32(a) > vkw_load32(b)) - (vkw_load32(a) < vkw_load32(b));
}

enum vkw_code vkw_steam_list_games(const struct vkw_steam_libraries *libraries,
                                   struct vkw_buffer *ids, struct vkw_error *err)
{
    for (size_t i = 0; i < 2 * libraries->count; i++) {
        struct vkw_error why;
        struct vkw_path folder =
            vkw_path("%s%s", libraries->folders[i / 2], i % 2 ? "/shadercache" : "");
        if (vkw_folder_each(folder.text, note_id, ids, &why) && why.code != VKW_NOT_FOUND)
            vkw_log(VKW_LOG_WARNING, "%s", why.message);
    }
    if (ids->failed || libraries->arena.failed)
        return vkw_fail_memory(err);
    uint32_t *all = (void *)ids->data;
    if (!all)
        return VKW_OK;
    qsort(all, VKW_LENGTH(*ids, *all), sizeof *all, by_id);
    size_t kept = 0;
    for (size_t i = 0; i < VKW_LENGTH(*ids, *all); i++)
        if (!kept || all[kept - 1] != all[i])
            all[kept++] = all[i];
    ids->size = kept * sizeof *all;
    return VKW_OK;
}

static enum vkw_code take_title(void *title, const char *const *keys, size_t key_count,
                                const char *value, struct vkw_error *err)
{
    (void)err;
    if (key_count == 2 && strcasecmp(keys[1], "name") == 0)
        *(struct vkw_text *)title = vkw_text_as_name(value);
    return VKW_OK;
}

struct vkw_text vkw_steam_title(const struct vkw_steam_libraries *libraries, uint32_t id)
{
    struct vkw_text title = {""};
    for (size_t i = 0; i < libraries->count && !*title.text; i++) {
        struct vkw_error err;
        struct vkw_path path = vkw_path("%s/" MANIFEST_PREFIX "%u.acf", libraries->folders[i], id);
        if (vkw_vdf_read(path.text, take_title, &title, &err) && err.code != VKW_NOT_FOUND)
            vkw_log(VKW_LOG_WARNING, "%s", err.message);
    }
    return title;
}
