#include "lib/worker_client/driver_files.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "lib/worker_client/platform.h"

void driver_files_add(struct vkw_buffer *paths, const char *path)
{
    vkw_buffer_append(paths, path, strlen(path) + 1);
}

static enum vkw_code add_child(void *paths, const char *folder, const char *name,
                               struct vkw_error *err)
{
    (void)err;
    driver_files_add(paths, vkw_path("%s/%s", folder, name).text);
    return VKW_OK;
}

/* Each item of a list with colons, with `suffix`, and the files in it if it is a folder. */
static void add_places(struct vkw_buffer *paths, const char *list, const char *suffix)
{
    for (size_t length; list && *list; list += length + (list[length] != '\0')) {
        length = strcspn(list, ":");
        struct vkw_path place = vkw_path("%.*s%s", (int)length, list, suffix);
        driver_files_add(paths, place.text);
        vkw_folder_each(place.text, add_child, paths, NULL);
    }
}

void driver_files_add_manifests(struct vkw_buffer *paths)
{
    static const char *const lists[] = {"VK_ICD_FILENAMES", "VK_DRIVER_FILES",
                                        "VK_ADD_DRIVER_FILES", "VK_LAYER_PATH",
                                        "VK_ADD_LAYER_PATH"};
    static const char *const bases[] = {"XDG_CONFIG_HOME", "XDG_CONFIG_DIRS", "XDG_DATA_HOME",
                                        "XDG_DATA_DIRS"};
    for (size_t i = 0; i < VKW_COUNT(lists); i++)
        add_places(paths, getenv(lists[i]), "");
    for (size_t i = 0; i < VKW_COUNT(bases); i++)
        add_places(paths, getenv(bases[i]), "/vulkan/icd.d");
    add_places(paths, "/etc:/usr/local/share:/usr/share", "/vulkan/icd.d");
    add_places(paths, getenv("HOME"), "/.local/share/vulkan/icd.d");
    driver_files_add(paths, "/dev/dri");
    driver_files_add(paths, worker_program(true).text);
}

uint64_t driver_files_fingerprint(const struct vkw_buffer *paths)
{
    uint64_t sum = 0;
    for (size_t at = 0; at < paths->size; at += strlen((const char *)paths->data + at) + 1) {
        struct stat status = {0};
        stat((const char *)paths->data + at, &status);
        const uint64_t facts[] = {status.st_ino, (uint64_t)status.st_size,
                                  (uint64_t)status.st_mtim.tv_sec,
                                  (uint64_t)status.st_mtim.tv_nsec};
        sum = vkw_checksum(facts, sizeof facts, sum);
    }
    return sum;
}
