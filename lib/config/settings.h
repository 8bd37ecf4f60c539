/* The table of settings, and their values as text. Internal to lib/config. */
#ifndef VKW_CONFIG_SETTINGS_H
#define VKW_CONFIG_SETTINGS_H

#include "lib/config/config.h"

enum setting_type {
    SETTING_TEXT,
    SETTING_LIST, /* repeats add up within one source, and commas separate */
    SETTING_SWITCH,
    SETTING_NUMBER,
    SETTING_SIZE,
    SETTING_TIME,
    SETTING_CHOICE, /* one of the words in `argument` */
};

struct setting {
    const char *name;
    enum setting_type type;
    size_t offset;
    const char *argument;
    const char *initial; /* NULL if it depends on the machine */
    uint64_t least, most;
    const char *help;
};

extern const struct setting settings[];
extern const size_t setting_count;

/* In any letter case, with "_" or " " for "-". NULL if there is none. */
const struct setting *setting_find(const char *name);
enum vkw_code setting_unknown(const char *name, struct vkw_error *err);
/* `origin` starts with "default", "file", "environment" or "flag". */
enum vkw_code setting_apply(struct vkw_config *config, const struct setting *setting,
                            const char *value, const char *origin, struct vkw_error *err);

enum vkw_code config_read_file(struct vkw_config *config, const char *path, struct vkw_error *err);

#endif
