#include "lib/config/settings.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

#include "lib/util/text.h"

static const struct {
    const char *names;
    uint64_t milliseconds;
} time_units[] = {
    {"d|day|days", VKW_DAY_MS},
    {"h|hour|hours", 3600000},
    {"min|m|minute|minutes", 60000},
    {"s||sec|second|seconds", 1000},
    {"ms", 1},
};

/* The place of `word` in "a|b|c", in any letter case, or -1. */
static int place_among(const char *word, const char *words)
{
    for (int place = 0;; place++) {
        size_t length = strcspn(words, "|");
        if (length == strlen(word) && strncasecmp(word, words, length) == 0)
            return place;
        if (!words[length])
            return -1;
        words += length + 1;
    }
}

static int folded(char letter)
{
    return letter == '_' || letter == ' ' ? '-' : tolower((unsigned char)letter);
}

bool vkw_parse_time(const char *text, uint64_t *milliseconds)
{
    char *unit;
    double amount = strtod(text, &unit);
    if (strspn(text, "0123456789.") != (size_t)(unit - text) || unit == text || amount > 1e9)
        return false;
    unit += strspn(unit, " \t");
    for (size_t i = 0; i < VKW_COUNT(time_units); i++) {
        if (place_among(unit, time_units[i].names) >= 0) {
            *milliseconds = (uint64_t)(amount * (double)time_units[i].milliseconds);
            return true;
        }
    }
    return false;
}

static void format_amount(const struct vkw_setting *setting, uint64_t amount,
                          struct vkw_buffer *out)
{
    if (setting->type == SETTING_SIZE && amount) {
        vkw_buffer_printf(out, "%s", vkw_text_size(amount).text);
    } else if (setting->type == SETTING_TIME && amount) {
        size_t unit = 0;
        while (unit + 1 < VKW_COUNT(time_units) && amount % time_units[unit].milliseconds)
            unit++;
        vkw_buffer_printf(out, "%ju %.*s", (uintmax_t)(amount / time_units[unit].milliseconds),
                          (int)strcspn(time_units[unit].names, "|"), time_units[unit].names);
    } else {
        vkw_buffer_printf(out, "%ju", (uintmax_t)amount);
    }
}

static enum vkw_code parse_amount(const struct vkw_setting *setting, const char *value,
                                  uint64_t *amount, struct vkw_error *err)
{
    if (setting->type == SETTING_NUMBER && !vkw_parse_number(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a whole number", value);
    if (setting->type == SETTING_SIZE && !vkw_parse_size(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a size, such as 500M or 1.5 GiB", value);
    if (setting->type == SETTING_TIME && !vkw_parse_time(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a time, such as 30 s or 15 min", value);
    if (*amount >= setting->least && (!setting->most || *amount <= setting->most))
        return VKW_OK;
    VKW_AUTO(vkw_buffer) bound = {0};
    bool low = *amount < setting->least;
    format_amount(setting, low ? setting->least : setting->most, &bound);
    return vkw_fail(err, VKW_INVALID, "\"%s\" is %s than %s", value, low ? "less" : "more",
                    bound.failed ? "is allowed" : (const char *)bound.data);
}

/* Without the spaces, and then the quotes, around it. */
static char *bare(struct vkw_arena *arena, const char *text, size_t length)
{
    for (; length && isspace((unsigned char)*text); length--)
        text++;
    while (length && isspace((unsigned char)text[length - 1]))
        length--;
    bool quoted = length >= 2 && strchr("\"'", *text) &&
                  memchr(text + 1, *text, length - 1) == text + length - 1;
    return vkw_arena_string(arena, VKW_BYTES(text + quoted, length - 2 * (size_t)quoted));
}

static enum vkw_code add_items(struct vkw_settings *settings, struct vkw_config_list *list,
                               const char *value, bool split, struct vkw_error *err)
{
    for (size_t length; *value; value += length + (value[length] != '\0')) {
        length = strcspn(value, split ? "," : "");
        if (list->count == VKW_CONFIG_LIST_MAX)
            return vkw_fail(err, VKW_LIMIT, "more than %d values", VKW_CONFIG_LIST_MAX);
        const char *item = bare(&settings->arena, value, length);
        if (item && *item)
            list->items[list->count++] = item;
    }
    return VKW_OK;
}

static enum vkw_code store_value(struct vkw_settings *settings, const struct vkw_setting *setting,
                                 const char *value, const char *origin, struct vkw_error *err)
{
    void *member = (char *)settings->values + setting->offset;
    const char *before = settings->origins[setting - settings->table];
    int place;
    switch (setting->type) {
    case SETTING_TEXT:
        *(const char **)member = value;
        return VKW_OK;
    case SETTING_LIST:
        /* An origin's first word names its source. The shell has already split what flags give. */
        if (!before || strncmp(before, origin, strcspn(origin, " ")) != 0)
            ((struct vkw_config_list *)member)->count = 0;
        return add_items(settings, member, value, strncmp(origin, "flag", 4) != 0, err);
    case SETTING_SWITCH:
        place = place_among(value, "no|yes|false|true|off|on|0|1");
        *(bool *)member = place % 2 == 1;
        return place >= 0 ? VKW_OK : vkw_fail(err, VKW_INVALID, "\"%s\" is not yes or no", value);
    case SETTING_CHOICE:
        place = place_among(value, setting->argument);
        *(uint64_t *)member = (uint64_t)VKW_MAX(place, 0);
        return place >= 0 ? VKW_OK
                          : vkw_fail(err, VKW_INVALID, "\"%s\" is not one of %s", value,
                                     setting->argument);
    default:
        return parse_amount(setting, value, member, err);
    }
}

bool vkw_setting_is_named(const char *name, const char *typed)
{
    size_t at = 0;
    while (typed[at] && folded(typed[at]) == name[at])
        at++;
    return !typed[at] && !name[at];
}

enum vkw_code vkw_settings_find(const struct vkw_settings *settings, const char *name,
                                size_t *index, struct vkw_error *err)
{
    struct vkw_suggestion suggestion = {name};
    for (*index = 0; *index < settings->count; ++*index) {
        if (vkw_setting_is_named(settings->table[*index].name, name))
            return VKW_OK;
        vkw_suggest(&suggestion, settings->table[*index].name);
    }
    return vkw_fail(err, VKW_INVALID, "there is no setting \"%s\"%s", name,
                    vkw_suggestion_text(&suggestion, "").text);
}

enum vkw_code vkw_settings_set(struct vkw_settings *settings, const char *name, const char *value,
                               const char *origin, struct vkw_error *err)
{
    size_t index;
    VKW_TRY(vkw_settings_find(settings, name, &index, err));
    const char *before = settings->origins[index];
    if (before && strcmp(origin, "default") == 0 && strcmp(before, origin) != 0)
        return VKW_OK;
    value = bare(&settings->arena, value, strlen(value));
    origin = vkw_arena_string(&settings->arena, vkw_bytes_of(origin));
    if (!value || !origin)
        return vkw_fail_memory(err);
    const struct vkw_setting *setting = &settings->table[index];
    VKW_TRY(vkw_wrap(err, store_value(settings, setting, value, origin, err), "%s", setting->name));
    settings->origins[index] = origin;
    return settings->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code vkw_settings_init(struct vkw_settings *settings, struct vkw_error *err)
{
    for (size_t i = 0; i < settings->count; i++) {
        const struct vkw_setting *setting = &settings->table[i];
        if (setting->initial)
            VKW_TRY(vkw_settings_set(settings, setting->name, setting->initial, "default", err));
    }
    return VKW_OK;
}

void vkw_settings_finish(struct vkw_settings *settings)
{
    vkw_arena_finish(&settings->arena);
}

static void format_value(const struct vkw_setting *setting, const void *member,
                         struct vkw_buffer *out)
{
    if (setting->type == SETTING_TEXT) {
        vkw_buffer_printf(out, "%s", *(const char *const *)member);
    } else if (setting->type == SETTING_LIST) {
        const struct vkw_config_list *list = member;
        for (size_t i = 0; i < list->count; i++)
            vkw_buffer_printf(out, "%s%s", i ? ", " : "", list->items[i]);
    } else if (setting->type == SETTING_SWITCH) {
        vkw_buffer_printf(out, *(const bool *)member ? "yes" : "no");
    } else if (setting->type == SETTING_CHOICE) {
        const char *word = setting->argument;
        for (uint64_t i = *(const uint64_t *)member; i; i--)
            word += strcspn(word, "|") + 1;
        vkw_buffer_append(out, word, strcspn(word, "|"));
    } else {
        format_amount(setting, *(const uint64_t *)member, out);
    }
}

bool vkw_settings_describe(const struct vkw_settings *settings, size_t index,
                           struct vkw_arena *arena, struct vkw_setting_text *text)
{
    if (index >= settings->count)
        return false;
    const struct vkw_setting *setting = &settings->table[index];
    VKW_AUTO(vkw_buffer) value = {0};
    format_value(setting, (const char *)settings->values + setting->offset, &value);
    const char *copy = vkw_arena_string(arena, VKW_VIEW(value));
    *text = (struct vkw_setting_text){setting->name, copy ? copy : "", settings->origins[index]};
    return true;
}

bool vkw_settings_equal(const struct vkw_settings *a, const struct vkw_settings *b)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_setting_text left, right;
    for (size_t i = 0;
         vkw_settings_describe(a, i, &arena, &left) && vkw_settings_describe(b, i, &arena, &right);
         i++) {
        size_t at = a->table[i].offset;
        /* Sizes are shown rounded. */
        bool same_size = a->table[i].type != SETTING_SIZE ||
                         vkw_load64((char *)a->values + at) == vkw_load64((char *)b->values + at);
        if (!same_size || strcmp(left.origin, right.origin) != 0 ||
            strcmp(left.value, right.value) != 0)
            return false;
    }
    return true;
}
