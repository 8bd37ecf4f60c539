/* Targets, as a person reads them. */
#ifndef VKW_CLIENT_CLI_TARGETS_H
#define VKW_CLIENT_CLI_TARGETS_H

#include "client/cli/cli.h"

/* The device, the driver and the start of the name; fit for a terminal. `target` may be NULL. */
struct vkw_text cli_describe_target(ProtobufCBinaryData name, const Vkw__Target *target);

#endif
