/* Invites in the user's fleets.d and the system's. As with systemd's folders, a user's file hides
 * the system's of the same name, so an empty one switches that fleet off. */
#include <fnmatch.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/sync/membership.h"
#include "lib/util/log.h"

struct drop_ins {
    struct sync *sync;
    const char *hiding; /* the folder that has been read, or NULL */
    bool named[SYNC_FLEETS_MAX];
    bool unsure; /* something could not be read, and may name any fleet */
};

/* What editors and package managers leave beside a file. */
static bool is_litter(const char *name)
{
    static const char *const patterns[] = {".*",        "*~",       "#*#",       "*.bak",
                                           "*.orig",    "*.dpkg-*", "*.ucf-*",   "*.rpmnew",
                                           "*.rpmsave", "*.pacnew", "*.pacsave", "README*"};
    for (size_t i = 0; i < VKW_COUNT(patterns); i++)
        if (fnmatch(patterns[i], name, 0) == 0)
            return true;
    return false;
}

static enum vkw_code take_file(void *context, const char *folder, const char *name,
                               struct vkw_error *err)
{
    struct drop_ins *all = context;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct stat file;
    if (is_litter(name) ||
        (all->hiding && access(vkw_path("%s/%s", all->hiding, name).text, F_OK) == 0) ||
        (stat(path.text, &file) == 0 && (!S_ISREG(file.st_mode) || !file.st_size)))
        return VKW_OK;
    VKW_AUTO(vkw_buffer) invite = {0};
    struct membership *joined;
    enum vkw_code code = vkw_file_read(path.text, VKW_INVITE_MAX, &invite, err);
    if (code == VKW_OK)
        code = membership_drop_in(all->sync, VKW_VIEW(invite), all->named, &joined, err);
    if (code == VKW_OK) {
        all->named[joined->slot] = true;
    } else {
        all->unsure = true;
        vkw_log(VKW_LOG_WARNING, "cannot join by %s: %s", path.text, err->message);
    }
    return VKW_OK;
}

void drop_ins_apply(struct sync *sync)
{
    const struct vkw_path folders[] = {vkw_config_path(false, "fleets.d"),
                                       vkw_config_path(true, "fleets.d")};
    struct drop_ins all = {sync};
    struct vkw_error err;
    for (size_t i = 0; i < VKW_COUNT(folders); i++) {
        if (!folders[i].text[0])
            continue;
        enum vkw_code code = vkw_folder_each(folders[i].text, take_file, &all, &err);
        if (code != VKW_OK && code != VKW_NOT_FOUND) {
            all.unsure = true;
            vkw_log(VKW_LOG_WARNING, "%s", err.message);
        }
        all.hiding = folders[i].text;
    }
    EACH_SLOT (membership, sync)
        if (membership->dropped_in && !all.named[membership->slot] && !all.unsure &&
            membership_leave(membership, &(struct task){0}, &err) != VKW_OK)
            vkw_log(VKW_LOG_WARNING, "%s", err.message);
}
