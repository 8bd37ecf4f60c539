/* A program's settings: a table, and their values from a file, the environment and flags. The
 * setting "disk-budget" is also "Disk_Budget", the flag --disk-budget and VKWARM_DISK_BUDGET. */
#ifndef VKW_CONFIG_SETTINGS_H
#define VKW_CONFIG_SETTINGS_H

#include "lib/cli/cli.h"
#include "lib/util/arena.h"

#define VKW_CONFIG_LIST_MAX 16
#define VKW_SETTINGS_MAX 48
#define VKW_DAY_MS (24ULL * 3600 * 1000)

struct vkw_config_list {
    size_t count;
    const char *items[VKW_CONFIG_LIST_MAX];
};

enum vkw_setting_type {
    SETTING_TEXT, /* const char * */
    SETTING_LIST, /* struct vkw_config_list; repeats add up within a source, and commas separate */
    SETTING_SWITCH, /* bool; the rest are uint64_t */
    SETTING_NUMBER,
    SETTING_SIZE,   /* bytes */
    SETTING_TIME,   /* milliseconds; seconds if it is written without a unit */
    SETTING_CHOICE, /* its place among the words in `argument` */
};

struct vkw_setting {
    const char *name;
    enum vkw_setting_type type;
    size_t offset;        /* among the values */
    const char *argument; /* "SIZE", or NULL for a switch */
    const char *initial;  /* NULL if it depends on the machine */
    uint64_t least, most; /* a `most` of 0 is no limit */
    const char *help;
};

/* Set the first four, and zero the rest. */
struct vkw_settings {
    const struct vkw_setting *table;
    size_t count;
    void *values;
    const char *line_prefix; /* between a file's name and a line's number, in a message */
    const char *origins[VKW_SETTINGS_MAX];
    struct vkw_arena arena; /* holds the texts */
};

/* Sets the initial values. */
enum vkw_code vkw_settings_init(struct vkw_settings *settings, struct vkw_error *err);
void vkw_settings_finish(struct vkw_settings *settings);

/* `origin` starts with "default", "file", "environment" or "flag". A default replaces no other. */
enum vkw_code vkw_settings_set(struct vkw_settings *settings, const char *name, const char *value,
                               const char *origin, struct vkw_error *err);
enum vkw_code vkw_settings_read_file(struct vkw_settings *settings, const char *path,
                                     struct vkw_error *err);
/* The same for UTF-8 text that is, or will be, in `path`. */
enum vkw_code vkw_settings_read_text(struct vkw_settings *settings, const char *path,
                                     struct vkw_bytes bytes, struct vkw_error *err);
/* The file as UTF-8, in an empty buffer. */
enum vkw_code vkw_settings_load_text(const char *path, struct vkw_buffer *text,
                                     struct vkw_error *err);
/* Appends a line that reads back as that value. */
void vkw_settings_write_line(struct vkw_buffer *out, const char *name, const char *value);

/* Appends a file's text with one line for the setting, or with none if `value` is NULL. Comments
 * and other lines stay as they are. */
enum vkw_code vkw_settings_replace(struct vkw_bytes before, const char *name, const char *value,
                                   struct vkw_buffer *out, struct vkw_error *err);

/* Whether `typed` is a spelling of `name`. */
bool vkw_setting_is_named(const char *name, const char *typed);
/* Fails with the nearest name. */
enum vkw_code vkw_settings_find(const struct vkw_settings *settings, const char *name,
                                size_t *index, struct vkw_error *err);

struct vkw_setting_text {
    const char *name;
    const char *value;
    const char *origin;
};

/* The setting at `index`, with its value made in `arena`. False past the last. */
bool vkw_settings_describe(const struct vkw_settings *settings, size_t index,
                           struct vkw_arena *arena, struct vkw_setting_text *text);
/* Whether two readings by one table have the same values, from the same places. */
bool vkw_settings_equal(const struct vkw_settings *a, const struct vkw_settings *b);

/* "90", "1.5 s", "200ms", "2 h". A bare number counts seconds. */
bool vkw_parse_time(const char *text, uint64_t *milliseconds);

#endif
