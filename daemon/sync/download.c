#include <errno.h>
#include <time.h>

#include "daemon/sync/fleet_session.h"

#define PROGRESS_MS 100

/* One download, on a thread of its own, while the one before it is checked and visited. */
struct download_thread {
    const struct bundle_download *job;
    const Vkw__BundleList__Entry *entry;
    pthread_t thread;
    bool running;
    uint64_t received_before;
    struct vkw_buffer file;
    enum vkw_code code;
    struct vkw_error error;
};

static void download_thread_finish(struct download_thread *fetch)
{
    vkw_buffer_finish(&fetch->file);
}

static void *download(void *context)
{
    struct download_thread *fetch = context;
    fetch->code =
        vkw_source_download(fetch->job->source, fetch->entry, &fetch->file, &fetch->error);
    return NULL;
}

static enum vkw_code download_thread_start(struct fleet_session *session,
                                           struct download_thread *fetch, size_t index,
                                           struct vkw_error *err)
{
    fetch->entry = fetch->job->entries[index];
    fetch->received_before = session->transfer.received;
    errno = pthread_create(&fetch->thread, NULL, download, fetch);
    fetch->running = errno == 0;
    return fetch->running ? VKW_OK : vkw_fail_errno(err, "cannot start a thread");
}

/* The download notices a cancelled task by itself. */
static enum vkw_code download_thread_wait(struct fleet_session *session,
                                          struct download_thread *fetch, struct vkw_error *err)
{
    const struct bundle_download *job = fetch->job;
    while (fetch->running) {
        uint64_t part =
            VKW_MIN(session->transfer.received - fetch->received_before, fetch->entry->size);
        task_progress(session->task, job->stage, job->done + part, job->total, NULL);
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += PROGRESS_MS * 1000000L;
        until.tv_sec += until.tv_nsec / 1000000000L;
        until.tv_nsec %= 1000000000L;
        fetch->running = pthread_timedjoin_np(fetch->thread, NULL, &until) == ETIMEDOUT;
    }
    if (fetch->code != VKW_OK && err)
        *err = fetch->error;
    return fetch->code;
}

static enum vkw_code run(struct fleet_session *session, struct bundle_download *job,
                         struct download_thread *const *slots, struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (size_t i = 0; i < job->count; i++) {
        struct download_thread *fetch = slots[i % 2];
        if (i == 0)
            VKW_TRY(download_thread_start(session, fetch, i, err));
        VKW_TRY(download_thread_wait(session, fetch, err));
        if (i + 1 < job->count)
            VKW_TRY(download_thread_start(session, slots[(i + 1) % 2], i + 1, err));
        VKW_TRY(vkw_entry_open(fetch->entry, VKW_VIEW(fetch->file), job->signing, &bundle, err));
        VKW_TRY(job->visit(job->context, fetch->entry, &bundle, err));
        job->done += fetch->entry->size;
        VKW_TRY(task_progress(session->task, job->stage, job->done, job->total, err));
    }
    return VKW_OK;
}

enum vkw_code bundle_download_run(struct fleet_session *session, struct bundle_download *job,
                                  struct vkw_error *err)
{
    VKW_AUTO(download_thread) even = {job};
    VKW_AUTO(download_thread) odd = {job};
    enum vkw_code code = run(session, job, (struct download_thread *[]){&even, &odd}, err);
    struct download_thread *ahead = even.running ? &even : &odd;
    if (ahead->running) {
        session->aborted = true;
        if (download_thread_wait(session, ahead, NULL) == VKW_OK)
            vkw_source_keep(job->source, ahead->entry, VKW_VIEW(ahead->file));
        session->aborted = false;
    }
    return code;
}
