#include <errno.h>
#include <time.h>

#include "daemon/sync/fleet_session.h"

#define PROGRESS_MS 100

/* One download, on a thread of its own, while the one before it is checked and visited. */
struct download_thread {
    const struct bundle_download *bundle_download;
    const Vkw__BundleList__Entry *entry;
    pthread_t thread;
    bool running;
    uint64_t received_before;
    struct vkw_buffer file;
    enum vkw_code code;
    struct vkw_error error;
};

static void download_thread_finish(struct download_thread *download_thread)
{
    vkw_buffer_finish(&download_thread->file);
}

static void *download(void *context)
{
    struct download_thread *download_thread = context;
    download_thread->code =
        vkw_source_download(download_thread->bundle_download->source, download_thread->entry,
                            &download_thread->file, &download_thread->error);
    return NULL;
}

static enum vkw_code download_thread_start(struct fleet_session *session,
                                           struct download_thread *download_thread, size_t index,
                                           struct vkw_error *err)
{
    download_thread->entry = download_thread->bundle_download->entries[index];
    download_thread->received_before = session->transfer.received;
    errno = pthread_create(&download_thread->thread, NULL, download, download_thread);
    download_thread->running = errno == 0;
    return download_thread->running ? VKW_OK : vkw_fail_errno(err, "cannot start a thread");
}

/* The download notices a cancelled task by itself. */
static enum vkw_code download_thread_wait(struct fleet_session *session,
                                          struct download_thread *download_thread,
                                          struct vkw_error *err)
{
    const struct bundle_download *bundle_download = download_thread->bundle_download;
    while (download_thread->running) {
        uint64_t part = VKW_MIN(session->transfer.received - download_thread->received_before,
                                download_thread->entry->size);
        task_progress(session->task, bundle_download->stage, bundle_download->done + part,
                      bundle_download->total, NULL);
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += PROGRESS_MS * 1000000L;
        until.tv_sec += until.tv_nsec / 1000000000L;
        until.tv_nsec %= 1000000000L;
        download_thread->running =
            pthread_timedjoin_np(download_thread->thread, NULL, &until) == ETIMEDOUT;
    }
    if (download_thread->code != VKW_OK && err)
        *err = download_thread->error;
    return download_thread->code;
}

static enum vkw_code run(struct fleet_session *session, struct bundle_download *bundle_download,
                         struct download_thread *const *slots, struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (size_t i = 0; i < bundle_download->count; i++) {
        struct download_thread *download_thread = slots[i % 2];
        if (i == 0)
            VKW_TRY(download_thread_start(session, download_thread, i, err));
        VKW_TRY(download_thread_wait(session, download_thread, err));
        if (i + 1 < bundle_download->count)
            VKW_TRY(download_thread_start(session, slots[(i + 1) % 2], i + 1, err));
        VKW_TRY(vkw_entry_open(download_thread->entry, VKW_VIEW(download_thread->file),
                               bundle_download->signing, &bundle, err));
        VKW_TRY(
            bundle_download->visit(bundle_download->context, download_thread->entry, &bundle, err));
        bundle_download->done += download_thread->entry->size;
        VKW_TRY(task_progress(session->task, bundle_download->stage, bundle_download->done,
                              bundle_download->total, err));
    }
    return VKW_OK;
}

enum vkw_code bundle_download_run(struct fleet_session *session,
                                  struct bundle_download *bundle_download, struct vkw_error *err)
{
    VKW_AUTO(download_thread) even = {bundle_download};
    VKW_AUTO(download_thread) odd = {bundle_download};
    enum vkw_code code =
        run(session, bundle_download, (struct download_thread *[]){&even, &odd}, err);
    struct download_thread *ahead = even.running ? &even : &odd;
    if (ahead->running) {
        session->aborted = true;
        if (download_thread_wait(session, ahead, NULL) == VKW_OK)
            vkw_source_keep(bundle_download->source, ahead->entry, VKW_VIEW(ahead->file));
        session->aborted = false;
    }
    return code;
}
