/* The archive's place in a home folder: the whole tree in ~/.local/lib/vkwarm, and links to it
 * wherever a shell, the Vulkan loader or systemd looks. */
#ifndef VKW_CLIENT_CLI_HOME_INSTALL_H
#define VKW_CLIENT_CLI_HOME_INSTALL_H

#include "lib/util/file.h"

#define HOME_INSTALL_TREE ".local/lib/vkwarm"

struct home_folders {
    struct vkw_path tree;
    struct vkw_path bin;
    struct vkw_path data;
    struct vkw_path config;
};

enum vkw_code home_folders_find(struct home_folders *home, struct vkw_error *err);
/* Whether `prefix` is an unpacked archive, and not what a package or a build installed. */
bool home_install_is_archive(const char *prefix);
/* Replaces an earlier one only when the copy is whole. A file in a link's way is kept aside. */
enum vkw_code home_install(const struct home_folders *home, const char *archive,
                           struct vkw_error *err);
/* Puts back what was kept aside. */
enum vkw_code home_install_remove(const struct home_folders *home, struct vkw_error *err);

#endif
