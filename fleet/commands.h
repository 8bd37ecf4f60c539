/* The commands of vkwarm-fleet. */
#ifndef VKW_FLEET_COMMANDS_H
#define VKW_FLEET_COMMANDS_H

#include "fleet/config/fleet.h"
#include "lib/cli/cli.h"
#include "lib/fleet/invite.h"
#include "lib/util/json.h"

struct invocation {
    struct vkw_arguments arguments;
    const char *apps[VKW_INVITE_APPS_MAX];
    size_t app_count;
    struct fleet fleet;  /* open, except for init */
    json_object *result; /* what --json prints */
    bool misused;        /* the failure is the command line's */
    bool failed;         /* the result itself is bad news */
};

struct fleet_command {
    struct vkw_command syntax;
    enum vkw_code (*run)(struct invocation *call, struct vkw_error *err);
};

/* "" for a switch, and NULL if it was not given. */
static inline const char *option_value(const struct invocation *call, const char *name)
{
    return vkw_argument(&call->arguments, name);
}

/* Each is the start of a struct fleet_command. Ends with NULL. */
extern const struct vkw_command *const fleet_commands[];

#endif
