#include "client/cli/home_install.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/util/json.h"
#include "lib/util/log.h"

#define LAYERS "vulkan/implicit_layer.d"
#define KEPT_ASIDE ".before-setup"
#define FILE_SIZE_MAX (256 * VKW_MIB)
#define IN(folder) offsetof(struct home_folders, folder)

/* Each file in a folder of the tree gets a link in a folder of the home. */
static const struct linked_folder {
    const char *from;
    size_t base;
    const char *to;
} linked[] = {
    {"bin", IN(bin), "."},
    {"share/" LAYERS, IN(data), LAYERS},
    {"share/man/man1", IN(data), "man/man1"},
    {"share/man/man8", IN(data), "man/man8"},
    {"share/bash-completion/completions", IN(data), "bash-completion/completions"},
    {"share/fish/vendor_completions.d", IN(data), "fish/vendor_completions.d"},
    {"lib/systemd/user", IN(config), "systemd/user"},
};

static struct vkw_path base_folder(const char *variable, const char *home, const char *usual)
{
    const char *given = getenv(variable);
    return given && *given == '/' ? vkw_path("%s", given) : vkw_path("%s/%s", home, usual);
}

enum vkw_code home_folders_find(struct home_folders *home, struct vkw_error *err)
{
    const char *given = getenv("HOME");
    struct vkw_path folder;
    if (!given || *given != '/' || !realpath(given, folder.text))
        return vkw_fail(err, VKW_INVALID, "HOME does not name a folder");
    home->tree = vkw_path("%s/" HOME_INSTALL_TREE, folder.text);
    home->bin = vkw_path("%s/.local/bin", folder.text);
    home->data = base_folder("XDG_DATA_HOME", folder.text, ".local/share");
    home->config = base_folder("XDG_CONFIG_HOME", folder.text, ".config");
    return VKW_OK;
}

bool home_install_is_archive(const char *prefix)
{
    return access(vkw_path("%s/lib/vkwarm-bundled", prefix).text, F_OK) == 0;
}

static bool read_link(const char *path, struct vkw_path *target)
{
    *target = (struct vkw_path){{0}};
    return readlink(path, target->text, sizeof target->text - 1) > 0;
}

static enum vkw_code copy_entry(void *into, const char *folder, const char *name,
                                struct vkw_error *err)
{
    struct vkw_path from = vkw_path("%s/%s", folder, name), target;
    struct vkw_path to = vkw_path("%s/%s", (const char *)into, name);
    struct stat status;
    if (read_link(from.text, &target))
        return symlink(target.text, to.text) ? vkw_fail_errno(err, "%s", to.text) : VKW_OK;
    if (stat(from.text, &status) != 0)
        return vkw_fail_errno(err, "%s", from.text);
    if (S_ISDIR(status.st_mode)) {
        VKW_TRY(vkw_folder_make(to.text, 0755, err));
        return vkw_folder_each(from.text, copy_entry, to.text, err);
    }
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(vkw_file_read(from.text, FILE_SIZE_MAX, &bytes, err));
    return vkw_file_write(to.text, VKW_VIEW(bytes), status.st_mode & 0755, err);
}

/* The loader takes a relative path from where the link is, not the manifest. */
static enum vkw_code anchor_manifest(void *tree, const char *folder, const char *name,
                                     struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    json_object *manifest = json_object_from_file(path.text);
    json_object *library =
        json_object_object_get(json_object_object_get(manifest, "layer"), "library_path");
    const char *rest = library ? strstr(json_object_get_string(library), "../lib") : NULL;
    enum vkw_code code;
    if (rest) {
        json_object_set_string(library, vkw_path("%s%s", (const char *)tree, rest + 2).text);
        const char *text = json_object_to_json_string_ext(
            manifest, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_NOSLASHESCAPE);
        code = vkw_file_write(path.text, vkw_bytes_of(text), 0644, err);
    } else {
        code =
            vkw_fail(err, VKW_INVALID, "%s is not as the archive has it; unpack that again", name);
    }
    json_object_put(manifest);
    return code;
}

static enum vkw_code copy_tree(const char *archive, struct vkw_path copy, struct vkw_path tree,
                               struct vkw_error *err)
{
    static const char *const parts[] = {"bin", "lib", "libexec", "share"};
    VKW_TRY(vkw_folder_remove(copy.text, err));
    VKW_TRY(vkw_folder_make(copy.text, 0755, err));
    for (size_t i = 0; i < VKW_COUNT(parts); i++)
        VKW_TRY(copy_entry(copy.text, archive, parts[i], err));
    return vkw_folder_each(vkw_path("%s/share/" LAYERS, copy.text).text, anchor_manifest, tree.text,
                           err);
}

static bool is_link_to(const char *link, const char *file)
{
    struct vkw_path target;
    return read_link(link, &target) && strcmp(target.text, file) == 0;
}

static enum vkw_code add_link(void *place, const char *folder, const char *name,
                              struct vkw_error *err)
{
    struct vkw_path file = vkw_path("%s/%s", folder, name);
    struct vkw_path link = vkw_path("%s/%s", (const char *)place, name);
    struct vkw_path aside = vkw_path("%s" KEPT_ASIDE, link.text);
    struct stat status;
    if (is_link_to(link.text, file.text))
        return VKW_OK;
    VKW_TRY(vkw_folder_make(place, 0755, err));
    if (lstat(link.text, &status) == 0) {
        if (lstat(aside.text, &status) == 0)
            return vkw_fail(err, VKW_CONFLICT, "%s is in the way; move it, and try again",
                            link.text);
        if (rename(link.text, aside.text) != 0)
            return vkw_fail_errno(err, "cannot move %s aside", link.text);
        vkw_log(VKW_LOG_INFO, "what was there is kept as %s", aside.text);
    }
    return symlink(file.text, link.text) ? vkw_fail_errno(err, "%s", link.text) : VKW_OK;
}

static enum vkw_code remove_link(void *place, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    struct vkw_path link = vkw_path("%s/%s", (const char *)place, name);
    struct stat status;
    if (is_link_to(link.text, vkw_path("%s/%s", folder, name).text) && unlink(link.text) != 0)
        return vkw_fail_errno(err, "cannot remove %s", link.text);
    if (lstat(link.text, &status) != 0 &&
        rename(vkw_path("%s" KEPT_ASIDE, link.text).text, link.text) != 0 && errno != ENOENT)
        return vkw_fail_errno(err, "cannot put %s back", link.text);
    return VKW_OK;
}

static enum vkw_code each_link(const struct home_folders *home, bool adds, struct vkw_error *err)
{
    for (const struct linked_folder *at = linked; at < linked + VKW_COUNT(linked); at++) {
        struct vkw_path folder = vkw_path("%s/%s", home->tree.text, at->from);
        struct vkw_path place = vkw_path("%s/%s", (const char *)home + at->base, at->to);
        if (access(folder.text, F_OK) == 0)
            VKW_TRY(vkw_folder_each(folder.text, adds ? add_link : remove_link, place.text, err));
    }
    return VKW_OK;
}

static enum vkw_code replace_tree(const struct home_folders *home, const char *archive,
                                  struct vkw_error *err)
{
    struct vkw_path copy = vkw_path("%s.new", home->tree.text);
    if (access(home->tree.text, F_OK) == 0 && !home_install_is_archive(home->tree.text))
        return vkw_fail(err, VKW_CONFLICT, "%s is in the way; move it, and try again",
                        home->tree.text);
    enum vkw_code code = copy_tree(archive, copy, home->tree, err);
    if (code == VKW_OK)
        code = home_install_remove(home, err);
    if (code == VKW_OK && rename(copy.text, home->tree.text) != 0)
        code = vkw_fail_errno(err, "%s", home->tree.text);
    if (code)
        vkw_folder_remove(copy.text, NULL);
    return code;
}

enum vkw_code home_install(const struct home_folders *home, const char *archive,
                           struct vkw_error *err)
{
    struct vkw_path installed;
    if (!realpath(home->tree.text, installed.text) || strcmp(installed.text, archive) != 0)
        VKW_TRY(replace_tree(home, archive, err));
    return each_link(home, true, err);
}

enum vkw_code home_install_remove(const struct home_folders *home, struct vkw_error *err)
{
    if (!home_install_is_archive(home->tree.text))
        return VKW_OK;
    VKW_TRY(each_link(home, false, err));
    /* Under another name, so that a removal that is cut short leaves nothing in the way. */
    struct vkw_path old = vkw_path("%s.old", home->tree.text);
    VKW_TRY(vkw_folder_remove(old.text, err));
    if (rename(home->tree.text, old.text) != 0)
        return vkw_fail_errno(err, "cannot remove %s", home->tree.text);
    return vkw_folder_remove(old.text, err);
}
