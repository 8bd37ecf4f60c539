/* Shared by the files of `vkwarm doctor`. */
#ifndef VKW_CLIENT_CLI_DOCTOR_H
#define VKW_CLIENT_CLI_DOCTOR_H

#include "client/cli/cli.h"

enum check_level {
    FINE,
    WARNING,
    BROKEN,
};

struct doctor {
    struct cli *cli;
    json_object *checks;
};

#define SAY(...) (vkw_path(__VA_ARGS__).text)

void doctor_report(struct doctor *doctor, const char *name, enum check_level level,
                   const char *found, const char *remedy);

/* Compares the driver of this command's environment with the daemon's. */
void doctor_check_caller(struct doctor *doctor, const Vkw__Status *status);
/* The app of --app, or else each that runs on a driver that the daemon cannot load. */
void doctor_check_apps(struct doctor *doctor, const Vkw__Status *status);

#endif
