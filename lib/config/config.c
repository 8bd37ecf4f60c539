#include <ctype.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/config/settings.h"
#include "lib/net/address.h"
#include "lib/util/text.h"

#define SYSTEM_FILE "/etc/vkwarm/vkwarmd.conf"
#define DEFAULT_WORKERS_MAX 16

static const char *flag_value(char *const *argument, const char *flag)
{
    size_t length = strlen(flag);
    if (strncmp(*argument, flag, length) != 0)
        return NULL;
    if ((*argument)[length] == '=')
        return *argument + length + 1;
    return (*argument)[length] ? NULL : argument[1];
}

static struct vkw_path choose_file(char *const *arguments)
{
    const char *named = getenv("VKWARM_CONFIG");
    for (; *arguments; arguments++)
        if (flag_value(arguments, "--config"))
            named = flag_value(arguments, "--config");
    if (named)
        return vkw_path("%s", named);
    const char *base = getenv("XDG_CONFIG_HOME");
    const char *home = getenv("HOME");
    struct vkw_path own = base && *base
                              ? vkw_path("%s/vkwarm/vkwarmd.conf", base)
                              : vkw_path("%s/.config/vkwarm/vkwarmd.conf", home ? home : "");
    if (access(own.text, F_OK) == 0)
        return own;
    return vkw_path("%s", access(SYSTEM_FILE, F_OK) == 0 ? SYSTEM_FILE : "");
}

static enum vkw_code apply_environment(struct vkw_config *config, struct vkw_error *err)
{
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++) {
        struct vkw_path origin = vkw_path("environment VKWARM_%s", setting->name);
        char *variable = strchr(origin.text, ' ') + 1;
        for (char *at = variable; *at; at++)
            *at = (char)(*at == '-' ? '_' : toupper((unsigned char)*at));
        const char *value = getenv(variable);
        if (value && *value)
            VKW_TRY(vkw_wrap(err, setting_apply(config, setting, value, origin.text, err), "%s",
                             variable));
    }
    return VKW_OK;
}

static enum vkw_code apply_flags(struct vkw_config *config, char *const *arguments,
                                 struct vkw_error *err)
{
    for (; *arguments; arguments++) {
        if (strncmp(*arguments, "--", 2) != 0)
            return vkw_fail(err, VKW_INVALID, "unexpected argument \"%s\"", *arguments);
        const char *value = strchr(*arguments, '=');
        struct vkw_path origin = vkw_path("flag %.*s", (int)strcspn(*arguments, "="), *arguments);
        const char *name = origin.text + strlen("flag --");
        bool negated = strncmp(name, "no-", 3) == 0 && !value;
        const struct setting *setting = setting_find(negated ? name + 3 : name);
        bool is_switch = setting && setting->type == SETTING_SWITCH;
        if ((!setting && strcmp(name, "config") != 0) || (negated && !is_switch))
            return setting_unknown(name, err);
        if (value)
            value++;
        else if (is_switch)
            value = negated ? "no" : "yes";
        else if (!(value = *++arguments))
            return vkw_fail(err, VKW_INVALID, "--%s needs a value", name);
        if (setting)
            VKW_TRY(setting_apply(config, setting, value, origin.text, err));
    }
    return VKW_OK;
}

static enum vkw_code apply_default(struct vkw_config *config, const char *name, const char *value,
                                   struct vkw_error *err)
{
    const struct setting *setting = setting_find(name);
    const char *origin = config->origins[setting - settings];
    if (origin && strcmp(origin, "default") != 0)
        return VKW_OK;
    return setting_apply(config, setting, value, "default", err);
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

enum vkw_code vkw_config_load(struct vkw_config *config, char *const *arguments,
                              struct vkw_error *err)
{
    *config = (struct vkw_config){.state_dir = ""};
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++)
        if (setting->initial)
            VKW_TRY(apply_default(config, setting->name, setting->initial, err));
    config->file = vkw_arena_string(&config->arena, vkw_bytes_of(choose_file(arguments).text));
    if (!config->file)
        return vkw_fail_memory(err);
    if (*config->file)
        VKW_TRY(config_read_file(config, config->file, err));
    VKW_TRY(apply_environment(config, err));
    VKW_TRY(apply_flags(config, arguments, err));
    config->listen_given = config->listen.count != 0;
    VKW_TRY(apply_machine_defaults(config, err));

    if (!*config->state_dir)
        return vkw_fail(err, VKW_INVALID, "state-dir is empty");
    for (size_t i = 0; i < config->listen.count; i++) {
        struct vkw_address address;
        VKW_TRY(vkw_wrap(err, vkw_address_parse(config->listen.items[i], &address, err),
                         "%s: listen", config->origins[setting_find("listen") - settings]));
    }
    return VKW_OK;
}

void vkw_config_finish(struct vkw_config *config)
{
    vkw_arena_finish(&config->arena);
}
