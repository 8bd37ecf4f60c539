#include <fcntl.h>
#include <glob.h>
#include <linux/landlock.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "daemon/worker/sandbox.h"
#include "lib/util/file.h"

/* Rights that kernel headers may be too old to name, with the ABI version that brought them. */
#define RIGHTS_ABI1 ((1ULL << 13) - 1)
#define RIGHT_REFER_ABI2 (1ULL << 13)
#define RIGHT_TRUNCATE_ABI3 (1ULL << 14)

#define READING (LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR)
#define WRITING (READING | LANDLOCK_ACCESS_FS_WRITE_FILE)

#define THREADS "/proc/self/task"

/* Patterns for glob(). /etc as a whole is left out: keys are kept there. */
static const char *const readable[] = {
    "/usr",          "/lib*",         "/opt",          "/nix/store",   "/gnu/store",
    "/run/opengl-*", "/sys",          "/etc/ld.so.*",  "/etc/vulkan",  "/etc/xdg/vulkan",
    "/etc/drirc",    "/etc/glvnd",    "/etc/nvidia",   "/etc/amd",     "/etc/localtime",
    "/proc/self",    "/proc/cpuinfo", "/proc/meminfo", "/proc/driver", "/proc/modules",
    "/proc/devices", "/proc/sys/vm",  "/dev/urandom",  "/dev/zero",
};
static const char *const writable[] = {
    "/dev/null", "/dev/dri", "/dev/nvidia*", "/dev/mali*", "/dev/kgsl*", "/dev/dxg",
};

struct rules {
    int fd;
    const char *hidden;
    uint64_t rights;
};

static bool is_within(const char *path, const char *folder)
{
    size_t length = strcmp(folder, "/") == 0 ? 0 : strlen(folder);
    return strncmp(path, folder, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

static void allow(struct rules *rules, const char *path);

static enum vkw_code allow_child(void *rules, const char *folder, const char *name,
                                 struct vkw_error *err)
{
    (void)err;
    struct vkw_path path = vkw_path("%s/%s", folder, name);
    struct stat status;
    if (lstat(path.text, &status) == 0 && !S_ISLNK(status.st_mode))
        allow(rules, path.text);
    return VKW_OK;
}

/* Landlock cannot make exceptions, so a folder above the hidden one is allowed child by child. A
 * path that is not there needs no rule. */
static void allow(struct rules *rules, const char *path)
{
    struct vkw_path real;
    struct stat status;
    if (!realpath(path, real.text) || stat(real.text, &status) != 0 ||
        (*rules->hidden && is_within(real.text, rules->hidden)))
        return;
    if (*rules->hidden && is_within(rules->hidden, real.text)) {
        vkw_folder_each(real.text, allow_child, rules, NULL);
        return;
    }
    struct landlock_path_beneath_attr rule = {rules->rights, open(real.text, O_PATH | O_CLOEXEC)};
    if (!S_ISDIR(status.st_mode))
        rule.allowed_access &= ~(uint64_t)LANDLOCK_ACCESS_FS_READ_DIR;
    if (rule.parent_fd < 0)
        return;
    syscall(SYS_landlock_add_rule, rules->fd, LANDLOCK_RULE_PATH_BENEATH, &rule, 0);
    close(rule.parent_fd);
}

static void allow_patterns(struct rules *rules, const char *const *patterns, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        glob_t found = {0};
        if (glob(patterns[i], GLOB_NOSORT, NULL, &found) == 0)
            for (size_t j = 0; j < found.gl_pathc; j++)
                allow(rules, found.gl_pathv[j]);
        globfree(&found);
    }
}

enum vkw_code sandbox_files(const Vkw__Confinement *confinement, struct vkw_error *err)
{
    long abi = syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION);
    if (abi < 1)
        return VKW_OK;
    uint64_t handled =
        RIGHTS_ABI1 | (abi >= 2 ? RIGHT_REFER_ABI2 : 0) | (abi >= 3 ? RIGHT_TRUNCATE_ABI3 : 0);
    struct vkw_path hidden = {{0}};
    if (*confinement->hidden && !realpath(confinement->hidden, hidden.text))
        return vkw_fail_errno(err, "cannot find %s", confinement->hidden);
    struct rules rules = {(int)syscall(SYS_landlock_create_ruleset, &handled, sizeof handled, 0),
                          hidden.text, READING};
    if (rules.fd < 0)
        return vkw_fail_errno(err, "cannot set up Landlock");

    allow_patterns(&rules, readable, VKW_COUNT(readable));
    for (size_t i = 0; i < confinement->n_readable; i++)
        allow(&rules, confinement->readable[i]);
    rules.rights = WRITING;
    allow_patterns(&rules, writable, VKW_COUNT(writable));
    for (size_t i = 0; i < confinement->n_writable; i++)
        allow(&rules, confinement->writable[i]);
    /* NVIDIA's driver names its threads here, and fails if it cannot. A rule is on an inode, and
     * /proc keeps one only while it is in use, so the folder stays open. */
    rules.rights |= handled & RIGHT_TRUNCATE_ABI3;
    if (open(THREADS, O_PATH | O_CLOEXEC) >= 0)
        allow(&rules, THREADS);

    enum vkw_code code = syscall(SYS_landlock_restrict_self, rules.fd, 0) == 0
                             ? VKW_OK
                             : vkw_fail_errno(err, "cannot enter the Landlock sandbox");
    close(rules.fd);
    return code;
}
