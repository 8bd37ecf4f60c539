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
    struct fleet fleet;  /* open, except for init and rotate */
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

/* Prints a line, unless --json is to print the result instead. */
void say(const struct invocation *call, const char *format, ...) VKW_PRINTF(2, 3);
/* Blames a failure on the command line. */
enum vkw_code misuse(struct invocation *call, enum vkw_code code);
/* Leaves `value` alone if the option was not given. */
enum vkw_code number_option(struct invocation *call, const char *option, uint64_t least,
                            uint64_t most, uint64_t *value, struct vkw_error *err);

/* member_commands.c */
enum vkw_code run_invite(struct invocation *call, struct vkw_error *err);
enum vkw_code run_revoke(struct invocation *call, struct vkw_error *err);
enum vkw_code run_trace(struct invocation *call, struct vkw_error *err);
enum vkw_code run_withdraw(struct invocation *call, struct vkw_error *err);
enum vkw_code purge_member(struct invocation *call, struct vkw_error *err);

/* trust_commands.c */
enum vkw_code run_restored(struct invocation *call, struct vkw_error *err);
enum vkw_code run_rotate(struct invocation *call, struct vkw_error *err);
enum vkw_code run_move(struct invocation *call, struct vkw_error *err);

/* Each is the start of a struct fleet_command. Ends with NULL. */
extern const struct vkw_command *const fleet_commands[];

#endif
