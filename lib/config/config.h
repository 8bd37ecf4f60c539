/* The daemon's settings. A flag beats the environment, which beats the file. The setting
 * "disk-budget" is the flag --disk-budget and the variable VKWARM_DISK_BUDGET. deploy/vkwarmd.conf
 * explains each. */
#ifndef VKW_CONFIG_CONFIG_H
#define VKW_CONFIG_CONFIG_H

#include "lib/util/arena.h"
#include "lib/util/error.h"

#define VKW_CONFIG_LIST_MAX 16
#define VKW_CONFIG_SETTINGS_MAX 32

enum vkw_sandbox {
    VKW_SANDBOX_STRICT,
    VKW_SANDBOX_FILES,        /* Landlock alone */
    VKW_SANDBOX_SYSTEM_CALLS, /* seccomp alone */
    VKW_SANDBOX_OFF,
};

struct vkw_config_list {
    size_t count;
    const char *items[VKW_CONFIG_LIST_MAX];
};

/* No text is NULL. Sizes are in bytes and times in milliseconds; a budget or limit of 0 is none. */
struct vkw_config {
    const char *state_dir;
    struct vkw_config_list listen;
    const char *metrics;
    const char *admin_group;
    const char *device;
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
    uint64_t bandwidth_limit; /* a second */
    uint64_t sync_interval;
    uint64_t peer_timeout;
    bool verbose;

    bool listen_given; /* not the default, so it also applies when systemd passes sockets */
    const char *file;  /* the one that was read, or "" */
    const char *origins[VKW_CONFIG_SETTINGS_MAX];
    struct vkw_arena arena;
};

/* Reads the file (--config, else $VKWARM_CONFIG, else the user's, else the system's), the
 * environment and the flags in `arguments`, which ends with NULL. On failure, too, finish the
 * result. */
enum vkw_code vkw_config_load(struct vkw_config *config, char *const *arguments,
                              struct vkw_error *err);
void vkw_config_finish(struct vkw_config *config);

struct vkw_setting_text {
    const char *name;
    const char *argument; /* "SIZE", or NULL for a switch */
    const char *help;
    const char *value;
    const char *origin;
};

/* The setting at `index`, with its value made in `arena`. False past the last. */
bool vkw_config_describe(const struct vkw_config *config, size_t index, struct vkw_arena *arena,
                         struct vkw_setting_text *text);

#endif
