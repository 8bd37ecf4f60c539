/* The daemon's settings, which deploy/vkwarmd.conf explains. The command reads them too. */
#ifndef VKW_CONFIG_CONFIG_H
#define VKW_CONFIG_CONFIG_H

#include "lib/config/settings.h"
#include "lib/recipe/emulated_gpu.h"
#include "lib/util/file.h"

enum vkw_sandbox {
    VKW_SANDBOX_STRICT,
    VKW_SANDBOX_FILES,        /* Landlock alone */
    VKW_SANDBOX_SYSTEM_CALLS, /* seccomp alone */
    VKW_SANDBOX_OFF,
};

/* No text is NULL. Sizes are in bytes and times in milliseconds; a budget or limit of 0 is none. */
struct vkw_config {
    const char *state_dir;
    struct vkw_config_list listen;
    const char *metrics;
    const char *admin_group;
    const char *device;
    struct vkw_config_list emulate;
    bool compile;
    uint64_t workers;
    uint64_t background_workers;
    bool back_off;
    uint64_t worker_memory;
    uint64_t compile_timeout;
    uint64_t worker_idle;
    uint64_t sandbox; /* enum vkw_sandbox */
    struct vkw_config_list sandbox_allow;
    uint64_t disk_budget;
    uint64_t app_budget;
    uint64_t retire_after;    /* days of play */
    uint64_t bandwidth_limit; /* a second */
    uint64_t sync_interval;
    uint64_t peer_timeout;
    bool verbose;

    struct vkw_emulation emulation; /* what `emulate` means */
    bool listen_given; /* not the default, so it also applies when systemd passes sockets */
    const char *file;  /* the one that was read, or "" */
    struct vkw_settings settings;
};

/* A flag beats the environment, which beats the file. That is `file`, else $VKWARM_CONFIG, else the
 * user's, else the system's. `file` and `flags` may be NULL. Finish it even after a failure. */
enum vkw_code vkw_config_load(struct vkw_config *config, const char *file,
                              const struct vkw_arguments *flags, struct vkw_error *err);
/* The same from the text of a file alone. */
enum vkw_code vkw_config_parse(struct vkw_config *config, const char *file, struct vkw_bytes text,
                               struct vkw_error *err);
/* Only the defaults that hold on every machine. */
enum vkw_code vkw_config_init(struct vkw_config *config, struct vkw_error *err);
void vkw_config_finish(struct vkw_config *config);
/* The file that vkw_config_load reads, or "". */
struct vkw_path vkw_config_choose_file(const char *file);
/* Where a change goes for a daemon that reads `file`: never into the system's for a user's daemon.
 */
struct vkw_path vkw_config_file_to_change(const char *file, bool system);
/* In the system's folder of settings, or the user's. */
struct vkw_path vkw_config_path(bool system, const char *name);
/* An option for each setting, and one of zeros. NULL when out of memory. */
const struct vkw_option *vkw_config_options(struct vkw_arena *arena);

#endif
