/* One worker process, for one thread, which must outlive it. */
#ifndef VKW_WORKER_CLIENT_PROCESS_H
#define VKW_WORKER_CLIENT_PROCESS_H

#include "lib/config/config.h"
#include "lib/net/channel.h"
#include "lib/recipe/target.h"
#include "lib/util/task.h"
#include "lib/worker_client/platform.h"

/* A line of the worker's output that starts like this ends with the name of a call. */
#define REFUSAL_PREFIX "the sandbox refused the system call "

/* The names of system calls that a worker's sandbox refused, with ", " between them. */
struct refusals {
    char names[256];
};

/* A client that starts workers for the daemon, in its own environment (relay.h). Thread-safe. */
struct worker_host {
    /* Hands it a socket to put a worker behind. Takes the descriptor. */
    enum vkw_code (*start)(const struct worker_host *host, int socket, bool is_32_bit,
                           struct vkw_error *err);
    /* Jobs know its targets by private names. False for any other name. */
    bool (*resolve)(const struct worker_host *host, const struct vkw_hash *name,
                    struct vkw_target *target, struct vkw_hash *real_name);
    struct task *task;   /* once it is cancelled, a call gives up */
    const char *options; /* the launch options of its environment */
};

struct process {
    const struct worker_host *host; /* NULL for a child of this process */
    struct worker_platform platform;
    pid_t pid; /* 0 when there is none */
    struct vkw_channel channel;
    int interrupt_fd; /* once readable, a call gives up; -1 for none */
    bool keeps_driver_cache;
    /* Of the profile that it poses as (vkw_profile_family). Loading the driver costs more than all
     * else that a version needs, so it may go on to another of that family. */
    struct vkw_hash family;
    uint64_t first_memory; /* mostly the driver's own files, which a new worker would have too */
    uint64_t peak_memory;
    /* What it prints goes to our log, a line at a time. */
    int output_fd;
    struct vkw_buffer output;
    size_t lines;
    bool quiet;                /* unless this is set */
    struct refusals *refusals; /* NULL unless they are wanted */
};

#define PROCESS_INIT ((struct process){.channel.fd = -1, .interrupt_fd = -1, .output_fd = -1})

enum vkw_code process_spawn(struct process *process, struct vkw_error *err);
static inline bool process_takes_family(const struct process *process,
                                        const struct vkw_hash *family)
{
    return process->pid && vkw_hash_equal(&process->family, family) &&
           !vkw_hash_equal(family, &(struct vkw_hash){{0}});
}
/* Lets it exit by itself if it does so at once, else kills it. */
void process_finish(struct process *process);

/* The reply lives in `arena`. An error reply gives its code. Otherwise a failure ends the process:
 *   VKW_DRIVER       it crashed, hung or sent a malformed reply
 *   VKW_UNAVAILABLE  somebody else ended it
 *   VKW_CANCELLED    interrupt_fd became readable */
enum vkw_code process_call(struct process *process, const Vkw__WorkerRequest *request,
                           uint64_t timeout_ms, struct vkw_arena *arena, Vkw__WorkerReply **reply,
                           struct vkw_error *err);

/* Drivers keep what they compile. A new worker is cheaper than blaming a recipe for that. */
bool process_is_bloated(const struct process *process, const struct vkw_config *config);

/* What the settings confine workers with on this kernel. */
const char *process_sandbox_name(const struct vkw_config *config);

#endif
