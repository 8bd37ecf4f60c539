#include "lib/worker_client/relay.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "lib/net/client.h"
#include "lib/util/clock.h"
#include "lib/worker_client/confinement.h"
#include "lib/worker_client/driver_files.h"

struct relayed_worker {
    struct relayed_worker *next;
    struct relay *relay;
    struct vkw_channel daemon;
    struct process process;
    pthread_t thread;
    atomic_bool ended;
    bool confined;
};

struct relay {
    struct vkw_config config;
    struct relayed_worker *workers;
    pthread_mutex_t mutex;
    struct vkw_buffer files; /* of the drivers, as probes have found them */
};

static void note_files(struct relay *relay, const Vkw__WorkerReply *reply)
{
    pthread_mutex_lock(&relay->mutex);
    for (size_t i = 0; i < reply->n_files; i++)
        driver_files_add(&relay->files, reply->files[i]);
    pthread_mutex_unlock(&relay->mutex);
}

/* Only the probe that lists devices stays unconfined, as it is given no input. */
static enum vkw_code confine(struct relayed_worker *worker, Vkw__WorkerRequest *request,
                             struct vkw_arena *arena, struct vkw_error *err)
{
    struct relay *relay = worker->relay;
    Vkw__Confinement **place;
    if (request->body_case == VKW__WORKER_REQUEST__BODY_START) {
        place = &request->start->confinement;
    } else if (request->body_case == VKW__WORKER_REQUEST__BODY_PROBE) {
        /* The workers that follow say the same, and many systems have no 32-bit driver. */
        worker->process.quiet = request->probe->profile.len || worker->process.platform.is_32_bit;
        request->probe->confinement = NULL;
        if (!request->probe->profile.len)
            return VKW_OK;
        place = &request->probe->confinement;
    } else {
        return VKW_OK;
    }
    *place = NULL;
    if (worker->confined)
        return VKW_OK;
    *place = vkw_message_create(&vkw__confinement__descriptor, arena);
    pthread_mutex_lock(&relay->mutex);
    if (*place)
        confinement_for_files(&relay->config, VKW_VIEW(relay->files), &worker->process, arena,
                              *place);
    pthread_mutex_unlock(&relay->mutex);
    if (!*place || arena->failed)
        return vkw_fail_memory(err);
    if (access((*place)->hidden, F_OK) != 0)
        (*place)->hidden = (char *)"";
    return VKW_OK;
}

static enum vkw_code ask_worker(struct relayed_worker *worker, Vkw__WorkerRequest *request,
                                struct vkw_arena *arena, Vkw__WorkerReply **reply,
                                struct vkw_error *err)
{
    VKW_TRY(confine(worker, request, arena, err));
    if (!worker->process.pid)
        VKW_TRY(process_spawn(&worker->process, err));
    VKW_TRY(process_call(&worker->process, request, VKW_DAY_MS, arena, reply, err));
    /* A sandbox is entered once, though a worker may be started for one profile after another. */
    if (request->body_case == VKW__WORKER_REQUEST__BODY_START)
        worker->confined = true;
    else if (request->body_case == VKW__WORKER_REQUEST__BODY_PROBE)
        worker->confined |= request->probe->confinement != NULL;
    return VKW_OK;
}

/* False once the worker or the daemon has gone. */
static bool relay_request(struct relayed_worker *worker, struct vkw_arena *arena)
{
    Vkw__WorkerRequest *request;
    Vkw__WorkerReply *reply = NULL;
    struct vkw_error err;
    if (vkw_channel_receive(&worker->daemon, &vkw__worker_request__descriptor, arena, &request,
                            VKW_NEVER, NULL))
        return false;
    enum vkw_code code = ask_worker(worker, request, arena, &reply, &err);
    if (reply) {
        note_files(worker->relay, reply);
        return vkw_channel_send(&worker->daemon, reply, VKW_NEVER, NULL) == VKW_OK;
    }
    Vkw__Error error = VKW__ERROR__INIT;
    error.code = code == VKW_DRIVER ? VKW_DRIVER : VKW_UNAVAILABLE;
    error.message = err.message;
    Vkw__WorkerReply failure = VKW__WORKER_REPLY__INIT;
    failure.error = &error;
    vkw_channel_send(&worker->daemon, &failure, VKW_NEVER, NULL);
    return false;
}

static void *run(void *context)
{
    struct relayed_worker *worker = context;
    VKW_AUTO(vkw_arena) arena = {.limit = 2 * VKW_MESSAGE_MEMORY};
    while (relay_request(worker, &arena))
        vkw_arena_clear(&arena);
    shutdown(worker->daemon.fd, SHUT_RDWR);
    process_finish(&worker->process);
    worker->ended = true;
    return NULL;
}

static void destroy_worker(struct relayed_worker *worker)
{
    if (worker->process.interrupt_fd >= 0)
        close(worker->process.interrupt_fd);
    vkw_channel_finish(&worker->daemon);
    free(worker);
}

static void join_workers(struct relay *relay, bool only_ended)
{
    for (struct relayed_worker **link = &relay->workers, *worker; (worker = *link);) {
        if (only_ended && !worker->ended) {
            link = &worker->next;
            continue;
        }
        *link = worker->next;
        shutdown(worker->daemon.fd, SHUT_RDWR);
        pthread_join(worker->thread, NULL);
        destroy_worker(worker);
    }
}

enum vkw_code relay_start(struct relay *relay, int socket, bool is_32_bit, struct vkw_error *err)
{
    join_workers(relay, true);
    struct relayed_worker *worker = malloc(sizeof *worker);
    if (!worker) {
        close(socket);
        return vkw_fail_memory(err);
    }
    *worker = (struct relayed_worker){relay->workers, relay, {.fd = socket}, PROCESS_INIT};
    worker->process.platform.is_32_bit = is_32_bit;
    /* It becomes readable when the daemon closes the socket, and not for a request. */
    int hangup = worker->process.interrupt_fd = epoll_create1(EPOLL_CLOEXEC);
    enum vkw_code code = VKW_OK;
    if (hangup < 0 || fcntl(socket, F_SETFL, O_NONBLOCK) != 0 ||
        epoll_ctl(hangup, EPOLL_CTL_ADD, socket, &(struct epoll_event){EPOLLRDHUP}) != 0)
        code = vkw_fail_errno(err, "cannot watch a worker's socket");
    else if (pthread_create(&worker->thread, NULL, run, worker) != 0)
        code = vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread for a worker");
    if (code)
        destroy_worker(worker);
    else
        relay->workers = worker;
    return code;
}

enum vkw_code relay_create(struct relay **relay, struct vkw_error *err)
{
    struct relay *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    pthread_mutex_init(&made->mutex, NULL);
    driver_files_add_manifests(&made->files);
    enum vkw_code code = vkw_config_load(&made->config, NULL, NULL, err);
    if (code)
        relay_destroy(made);
    else
        *relay = made;
    return code;
}

void relay_destroy(struct relay *relay)
{
    if (!relay)
        return;
    join_workers(relay, false);
    vkw_buffer_finish(&relay->files);
    vkw_config_finish(&relay->config);
    free(relay);
}
