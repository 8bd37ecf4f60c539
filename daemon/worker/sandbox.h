/* The worker's sandbox. A worker runs a compiler on other people's SPIR-V, so it is treated as if
 * that SPIR-V could take it over. docs/security.md says what is promised. */
#ifndef VKW_DAEMON_WORKER_SANDBOX_H
#define VKW_DAEMON_WORKER_SANDBOX_H

#include "lib/util/error.h"
#include "proto/worker.pb-c.h"

/* Call before any driver is loaded and any thread is started. */
enum vkw_code sandbox_enter(const Vkw__Confinement *confinement, struct vkw_error *err);

/* Does nothing on a kernel without Landlock. */
enum vkw_code sandbox_files(const Vkw__Confinement *confinement, struct vkw_error *err);

#endif
