#include "lib/config/settings.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

#include "lib/util/text.h"

#define AT(member) offsetof(struct vkw_config, member)
#define ANY 0, UINT64_MAX
#define DAY_MS (24ULL * 3600 * 1000)

const struct setting settings[] = {
    {"state-dir", SETTING_TEXT, AT(state_dir), "DIR", NULL, ANY,
     "where recipes and packs are kept"},
    {"listen", SETTING_LIST, AT(listen), "ADDRESS", NULL, ANY,
     "unix:PATH or tcp:HOST:PORT; may be repeated"},
    {"metrics", SETTING_TEXT, AT(metrics), "HOST:PORT", "", ANY,
     "serve /metrics and /health over HTTP"},
    {"admin-group", SETTING_TEXT, AT(admin_group), "GROUP", "", ANY,
     "who else may purge, join and configure"},
    {"device", SETTING_TEXT, AT(device), "TEXT", "", ANY,
     "make the device with this in its name the default"},
    {"compile", SETTING_SWITCH, AT(compile), NULL, "yes", ANY,
     "compile here, or only use the fleet's blobs"},
    {"workers", SETTING_NUMBER, AT(workers), "N", NULL, 1, 256,
     "compiles at once, when someone waits"},
    {"background-workers", SETTING_NUMBER, AT(background_workers), "N", NULL, 1, 256,
     "compiles at once, when nobody does"},
    {"back-off", SETTING_SWITCH, AT(back_off), NULL, "yes", ANY,
     "slow background work during play, on battery and under pressure"},
    {"worker-memory", SETTING_SIZE, AT(worker_memory), "SIZE", "2 GiB", 128 * VKW_MIB, UINT64_MAX,
     "the most that one worker may use"},
    {"compile-timeout", SETTING_TIME, AT(compile_timeout), "TIME", "2 min", 100, DAY_MS,
     "the longest that one pipeline may take"},
    {"worker-idle", SETTING_TIME, AT(worker_idle), "TIME", "3 s", 0, DAY_MS,
     "how long a worker stays without work"},
    {"sandbox", SETTING_CHOICE, AT(sandbox), "strict|files|system-calls|off", "strict", ANY,
     "what confines the workers"},
    {"sandbox-allow", SETTING_LIST, AT(sandbox_allow), "PATH", "", ANY,
     "let workers read and write this too; may be repeated"},
    {"disk-budget", SETTING_SIZE, AT(disk_budget), "SIZE", "10 GiB", ANY,
     "the most that the state folder may take; 0 for no limit"},
    {"app-budget", SETTING_SIZE, AT(app_budget), "SIZE", "0", ANY,
     "the most that one app's packs may take; 0 for no limit"},
    {"bandwidth-limit", SETTING_SIZE, AT(bandwidth_limit), "SIZE", "0", ANY,
     "bytes a second to and from the fleet; 0 for no limit"},
    {"sync-interval", SETTING_TIME, AT(sync_interval), "TIME", "15 min", 100, 30 * DAY_MS,
     "how often to sync with the fleet"},
    {"peer-timeout", SETTING_TIME, AT(peer_timeout), "TIME", "30 s", 100, DAY_MS,
     "how long a client may take over one message"},
    {"verbose", SETTING_SWITCH, AT(verbose), NULL, "no", ANY, "log more"},
};
const size_t setting_count = VKW_COUNT(settings);
_Static_assert(VKW_COUNT(settings) <= VKW_CONFIG_SETTINGS_MAX, "too many settings");

static const struct {
    const char *names;
    uint64_t milliseconds;
} time_units[] = {
    {"d|day|days", DAY_MS},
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

const struct setting *setting_find(const char *name)
{
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++) {
        size_t at = 0;
        while (name[at] && folded(name[at]) == setting->name[at])
            at++;
        if (!name[at] && !setting->name[at])
            return setting;
    }
    return NULL;
}

enum vkw_code setting_unknown(const char *name, struct vkw_error *err)
{
    const char *nearest = NULL;
    size_t best = 2;
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++) {
        size_t shared = 0;
        while (name[shared] && folded(name[shared]) == setting->name[shared])
            shared++;
        if (shared > best) {
            best = shared;
            nearest = setting->name;
        }
    }
    if (nearest)
        return vkw_fail(err, VKW_INVALID, "there is no setting \"%s\"; is it %s?", name, nearest);
    return vkw_fail(err, VKW_INVALID, "there is no setting \"%s\"", name);
}

static bool parse_time(const char *text, uint64_t *milliseconds)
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

static void format_amount(const struct setting *setting, uint64_t amount, struct vkw_buffer *out)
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

static enum vkw_code parse_amount(const struct setting *setting, const char *value,
                                  uint64_t *amount, struct vkw_error *err)
{
    if (setting->type == SETTING_NUMBER && !vkw_parse_number(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a whole number", value);
    if (setting->type == SETTING_SIZE && !vkw_parse_size(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a size, such as 500M or 1.5 GiB", value);
    if (setting->type == SETTING_TIME && !parse_time(value, amount))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a time, such as 30 s or 15 min", value);
    if (*amount >= setting->least && *amount <= setting->most)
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

static enum vkw_code add_items(struct vkw_config *config, struct vkw_config_list *list,
                               const char *value, bool split, struct vkw_error *err)
{
    for (size_t length; *value; value += length + (value[length] != '\0')) {
        length = strcspn(value, split ? "," : "");
        if (list->count == VKW_CONFIG_LIST_MAX)
            return vkw_fail(err, VKW_LIMIT, "more than %d values", VKW_CONFIG_LIST_MAX);
        const char *item = bare(&config->arena, value, length);
        if (item && *item)
            list->items[list->count++] = item;
    }
    return VKW_OK;
}

static enum vkw_code store_value(struct vkw_config *config, const struct setting *setting,
                                 const char *value, const char *origin, struct vkw_error *err)
{
    void *member = (char *)config + setting->offset;
    const char *before = config->origins[setting - settings];
    int place;
    switch (setting->type) {
    case SETTING_TEXT:
        *(const char **)member = value;
        return VKW_OK;
    case SETTING_LIST:
        /* An origin's first word names its source. The shell has already split what flags give. */
        if (!before || strncmp(before, origin, strcspn(origin, " ")) != 0)
            ((struct vkw_config_list *)member)->count = 0;
        return add_items(config, member, value, strncmp(origin, "flag", 4) != 0, err);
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

enum vkw_code setting_apply(struct vkw_config *config, const struct setting *setting,
                            const char *value, const char *origin, struct vkw_error *err)
{
    value = bare(&config->arena, value, strlen(value));
    origin = vkw_arena_string(&config->arena, vkw_bytes_of(origin));
    if (!value || !origin)
        return vkw_fail_memory(err);
    VKW_TRY(vkw_wrap(err, store_value(config, setting, value, origin, err), "%s", setting->name));
    config->origins[setting - settings] = origin;
    return config->arena.failed ? vkw_fail_memory(err) : VKW_OK;
}

static void format_value(const struct setting *setting, const void *member, struct vkw_buffer *out)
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

bool vkw_config_describe(const struct vkw_config *config, size_t index, struct vkw_arena *arena,
                         struct vkw_setting_text *text)
{
    if (index >= setting_count)
        return false;
    const struct setting *setting = &settings[index];
    VKW_AUTO(vkw_buffer) value = {0};
    format_value(setting, (const char *)config + setting->offset, &value);
    const char *copy = vkw_arena_string(arena, VKW_VIEW(value));
    *text = (struct vkw_setting_text){setting->name, setting->argument, setting->help,
                                      copy ? copy : "", config->origins[index]};
    return true;
}
