/* The causes of a miss, as `stats` and `explain` name them. */
#ifndef VKW_CLIENT_CLI_CAUSES_H
#define VKW_CLIENT_CLI_CAUSES_H

#include "client/cli/cli.h"

#define CLI_CAUSE_COUNT 6

struct cli_cause {
    Vkw__Counter counter;
    const char *key; /* in JSON */
    const char *label;
    const char *advice;
};

extern const struct cli_cause cli_causes[CLI_CAUSE_COUNT];

#endif
