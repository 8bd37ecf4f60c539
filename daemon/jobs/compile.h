/* The job that gives a use its blob, or its recipe a verdict. */
#ifndef VKW_DAEMON_JOBS_COMPILE_H
#define VKW_DAEMON_JOBS_COMPILE_H

#include "daemon/workers/pool.h"

struct order compile_order(struct shelf *shelf, const struct use *use);

#endif
