/* The commands of vkwarm-fleet. main.c parses their arguments and prints their help. */
#ifndef VKW_FLEET_COMMANDS_H
#define VKW_FLEET_COMMANDS_H

#include "fleet/home.h"
#include "lib/fleet/invite.h"
#include "lib/util/json.h"

enum option_id {
    OPTION_URL,
    OPTION_CERT,
    OPTION_KEY,
    OPTION_CA,
    OPTION_ROLE,
    OPTION_NAME,
    OPTION_APP,
    OPTION_OUTPUT,
    OPTION_LISTEN,
    OPTION_DAYS,
    OPTION_KEEP,
    OPTION_ALL_APPS,
    OPTION_CHECK,
    OPTION_REPAIR,
    OPTION_TO,
    OPTION_JSON,
    OPTION_VERBOSE,
    OPTION_HELP,
    OPTION_COUNT
};

struct invocation {
    const char *operands[2];
    const char *options[OPTION_COUNT]; /* NULL if absent, and "" for one without a value */
    const char *apps[VKW_INVITE_APPS_MAX];
    size_t app_count;
    struct home home;    /* open, except for init */
    json_object *result; /* what --json prints */
    bool misused;        /* the failure is the command line's */
    bool failed;         /* the result itself is bad news */
};

struct command {
    const char *name;
    const char *summary;
    const char *usage;
    const char *help;
    unsigned operands;
    unsigned required; /* bits by enum option_id */
    unsigned optional;
    enum vkw_code (*run)(struct invocation *call, struct vkw_error *err);
};

/* Ends with a NULL name. */
extern const struct command commands[];

#endif
