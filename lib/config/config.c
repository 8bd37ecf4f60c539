#include "lib/config/config.h"

#include <ctype.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/net/address.h"
#include "lib/util/text.h"

#define SYSTEM_FILE "/etc/vkwarm/vkwarmd.conf"
#define DEFAULT_WORKERS_MAX 16

#define AT(member) offsetof(struct vkw_config, member)
#define ANY 0, 0

static const struct vkw_setting table[] = {
    {"state-dir", SETTING_TEXT, AT(state_dir), "DIR", NULL, ANY,
     "Where recipes and packs are kept"},
    {"listen", SETTING_LIST, AT(listen), "ADDRESS", NULL, ANY,
     "unix:PATH or tcp:HOST:PORT; may be repeated"},
    {"metrics", SETTING_TEXT, AT(metrics), "HOST:PORT", "", ANY,
     "Serve /metrics and /health over HTTP"},
    {"admin-group", SETTING_TEXT, AT(admin_group), "GROUP", "", ANY,
     "Who else may purge, join and configure"},
    {"device", SETTING_TEXT, AT(device), "TEXT", "", ANY,
     "Make the device with this in its name the default"},
    {"emulate", SETTING_LIST, AT(emulate), "GPU[,GPU]...", "", ANY,
     "Compile for these GPUs on a DRM shim, or for all; no other device is used"},
    {"compile", SETTING_SWITCH, AT(compile), NULL, "yes", ANY,
     "Compile here, or only use the fleet's blobs"},
    {"workers", SETTING_NUMBER, AT(workers), "N", NULL, 1, 256,
     "Compiles at once, when someone waits"},
    {"background-workers", SETTING_NUMBER, AT(background_workers), "N", NULL, 1, 256,
     "Compiles at once, when nobody does"},
    {"back-off", SETTING_SWITCH, AT(back_off), NULL, "yes", ANY,
     "Slow background work during play, on battery and under pressure"},
    {"worker-memory", SETTING_SIZE, AT(worker_memory), "SIZE", "2 GiB", 128 * VKW_MIB, 0,
     "The most that one worker may use"},
    {"compile-timeout", SETTING_TIME, AT(compile_timeout), "TIME", "2 min", 100, VKW_DAY_MS,
     "The longest that one pipeline may take"},
    {"worker-idle", SETTING_TIME, AT(worker_idle), "TIME", "3 s", 0, VKW_DAY_MS,
     "How long a worker stays without work"},
    {"sandbox", SETTING_CHOICE, AT(sandbox), "strict|files|system-calls|off", "strict", ANY,
     "What confines the workers"},
    {"sandbox-allow", SETTING_LIST, AT(sandbox_allow), "PATH", "", ANY,
     "Let workers read and write this too; may be repeated"},
    {"disk-budget", SETTING_SIZE, AT(disk_budget), "SIZE", "10 GiB", ANY,
     "The most that the state folder may take; 0 for no limit"},
    {"app-budget", SETTING_SIZE, AT(app_budget), "SIZE", "0", ANY,
     "The most that one app's packs and recipes may take; 0 for no limit"},
    {"retire-after", SETTING_NUMBER, AT(retire_after), "DAYS", "30", 0, 365,
     "Days of play without a pipeline, after which it is retired; 0 retires none"},
    {"bandwidth-limit", SETTING_SIZE, AT(bandwidth_limit), "SIZE", "0", ANY,
     "Bytes a second to and from the fleet; 0 for no limit"},
    {"sync-interval", SETTING_TIME, AT(sync_interval), "TIME", "15 min", 100, 30 * VKW_DAY_MS,
     "How often to sync with the fleet"},
    {"peer-timeout", SETTING_TIME, AT(peer_timeout), "TIME", "30 s", 100, VKW_DAY_MS,
     "How long a client may take over one message"},
    {"verbose", SETTING_SWITCH, AT(verbose), NULL, "no", ANY, "Log more"},
};
_Static_assert(VKW_COUNT(table) <= VKW_SETTINGS_MAX, "too many settings");

struct vkw_path vkw_config_path(bool system, const char *name)
{
    if (system)
        return vkw_path("%s/%s", vkw_path_parent(SYSTEM_FILE).text, name);
    const char *base = getenv("XDG_CONFIG_HOME");
    const char *home = getenv("HOME");
    return base && *base ? vkw_path("%s/vkwarm/%s", base, name)
                         : vkw_path("%s/.config/vkwarm/%s", home ? home : "", name);
}

struct vkw_path vkw_config_choose_file(const char *file)
{
    const char *named = file ? file : getenv("VKWARM_CONFIG");
    if (named)
        return vkw_path("%s", named);
    struct vkw_path own = vkw_config_path(false, "vkwarmd.conf");
    if (access(own.text, F_OK) == 0)
        return own;
    return vkw_path("%s", access(SYSTEM_FILE, F_OK) == 0 ? SYSTEM_FILE : "");
}

struct vkw_path vkw_config_file_to_change(const char *file, bool system)
{
    struct vkw_path folder;
    if (!*file || strcmp(file, SYSTEM_FILE) == 0)
        return vkw_config_path(system, "vkwarmd.conf");
    return vkw_path_under(getcwd(folder.text, sizeof folder.text) ? folder.text : ".", file);
}

static enum vkw_code apply_environment(struct vkw_config *config, struct vkw_error *err)
{
    for (const struct vkw_setting *setting = table; setting < table + VKW_COUNT(table); setting++) {
        struct vkw_path origin = vkw_path("environment VKWARM_%s", setting->name);
        char *variable = strchr(origin.text, ' ') + 1;
        for (char *at = variable; *at; at++)
            *at = (char)(*at == '-' ? '_' : toupper((unsigned char)*at));
        const char *value = getenv(variable);
        if (value && *value)
            VKW_TRY(vkw_wrap(
                err, vkw_settings_set(&config->settings, setting->name, value, origin.text, err),
                "%s", variable));
    }
    return VKW_OK;
}

static enum vkw_code apply_flags(struct vkw_config *config, const struct vkw_arguments *flags,
                                 struct vkw_error *err)
{
    for (size_t i = 0; flags && i < flags->given_count; i++) {
        const char *name = flags->given[i].option->name;
        if (strcmp(name, "config") != 0)
            VKW_TRY(vkw_settings_set(&config->settings, name, flags->given[i].value,
                                     vkw_path("flag --%s", name).text, err));
    }
    return VKW_OK;
}

static enum vkw_code apply_default(struct vkw_config *config, const char *name, const char *value,
                                   struct vkw_error *err)
{
    return vkw_settings_set(&config->settings, name, value, "default", err);
}

/* As many as there are processors, so long as their limits fit in half of the memory. */
static uint64_t default_workers(const struct vkw_config *config)
{
    cpu_set_t allowed;
    uint64_t count = sched_getaffinity(0, sizeof allowed, &allowed) ? 1 : CPU_COUNT(&allowed);
    uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    count = VKW_MIN(count, memory / 2 / config->worker_memory);
    return VKW_MAX(1, VKW_MIN(count, DEFAULT_WORKERS_MAX));
}

/* The sockets where clients look, and the one that VKWARM_SOCKET would send them to. */
static enum vkw_code apply_default_sockets(struct vkw_config *config, bool system,
                                           struct vkw_error *err)
{
    const char *named = getenv("VKWARM_SOCKET");
    if (named && *named && strncmp(named, "tcp:", 4) != 0)
        return apply_default(config, "listen", named, err);
    if (system)
        return apply_default(config, "listen", "unix:" VKW_SYSTEM_SOCKET, err);
    if (vkw_user_socket().text[0])
        VKW_TRY(
            apply_default(config, "listen", vkw_path("unix:%s", vkw_user_socket().text).text, err));
    return apply_default(config, "listen", vkw_path("unix:%s/socket", vkw_user_state().text).text,
                         err);
}

static enum vkw_code apply_machine_defaults(struct vkw_config *config, struct vkw_error *err)
{
    bool system = geteuid() == 0 || !vkw_user_state().text[0];
    VKW_TRY(
        apply_default(config, "state-dir", system ? VKW_SYSTEM_STATE : vkw_user_state().text, err));
    VKW_TRY(apply_default_sockets(config, system, err));
    VKW_TRY(apply_default(config, "workers",
                          vkw_path("%ju", (uintmax_t)default_workers(config)).text, err));
    return apply_default(config, "background-workers",
                         vkw_path("%ju", (uintmax_t)VKW_MAX(config->workers / 4, 1)).text, err);
}

static const char *origin_of(const struct vkw_config *config, size_t offset)
{
    size_t index = 0;
    while (table[index].offset != offset)
        index++;
    return config->settings.origins[index];
}

static enum vkw_code complete(struct vkw_config *config, struct vkw_error *err)
{
    config->listen_given = config->listen.count != 0;
    VKW_TRY(apply_machine_defaults(config, err));

    if (!*config->state_dir)
        return vkw_fail(err, VKW_INVALID, "state-dir is empty");
    for (size_t i = 0; i < config->listen.count; i++) {
        struct vkw_address address;
        VKW_TRY(vkw_wrap(err, vkw_address_parse(config->listen.items[i], &address, err),
                         "%s: listen", origin_of(config, AT(listen))));
    }
    for (size_t i = 0; i < config->emulate.count; i++)
        VKW_TRY(vkw_wrap(err, vkw_emulation_add(&config->emulation, config->emulate.items[i], err),
                         "%s: emulate", origin_of(config, AT(emulate))));
    return VKW_OK;
}

enum vkw_code vkw_config_init(struct vkw_config *config, struct vkw_error *err)
{
    *config = (struct vkw_config){"", .settings = {table, VKW_COUNT(table), config, ":"}};
    return vkw_settings_init(&config->settings, err);
}

enum vkw_code vkw_config_load(struct vkw_config *config, const char *file,
                              const struct vkw_arguments *flags, struct vkw_error *err)
{
    VKW_TRY(vkw_config_init(config, err));
    config->file =
        vkw_arena_string(&config->settings.arena, vkw_bytes_of(vkw_config_choose_file(file).text));
    if (!config->file)
        return vkw_fail_memory(err);
    if (*config->file)
        VKW_TRY(vkw_settings_read_file(&config->settings, config->file, err));
    VKW_TRY(apply_environment(config, err));
    VKW_TRY(apply_flags(config, flags, err));
    return complete(config, err);
}

enum vkw_code vkw_config_parse(struct vkw_config *config, const char *file, struct vkw_bytes text,
                               struct vkw_error *err)
{
    VKW_TRY(vkw_config_init(config, err));
    VKW_TRY(vkw_settings_read_text(&config->settings, file, text, err));
    return complete(config, err);
}

void vkw_config_finish(struct vkw_config *config)
{
    vkw_settings_finish(&config->settings);
}

const struct vkw_option *vkw_config_options(struct vkw_arena *arena)
{
    struct vkw_option *options = VKW_ARENA_NEW(arena, struct vkw_option, VKW_COUNT(table) + 1);
    for (size_t i = 0; options && i < VKW_COUNT(table); i++) {
        const char *initial = table[i].initial;
        struct vkw_path help = initial && *initial ? vkw_path("%s (%s)", table[i].help, initial)
                                                   : vkw_path("%s", table[i].help);
        options[i] = (struct vkw_option){table[i].name, table[i].argument,
                                         vkw_arena_string(arena, vkw_bytes_of(help.text)),
                                         .flags = table[i].argument ? 0 : VKW_NEGATABLE};
    }
    return arena->failed ? NULL : options;
}
