#include <errno.h>
#include <time.h>

#include "daemon/sync/fleet_session.h"

#define PROGRESS_MS 100

/* One download, on a thread of its own, while the one before it is checked and visited. */
struct slot {
    const struct feed *feed;
    const Vkw__BundleList__Entry *entry;
    pthread_t thread;
    bool running;
    uint64_t received_before;
    struct vkw_buffer file;
    enum vkw_code code;
    struct vkw_error error;
};

static void slot_finish(struct slot *slot)
{
    vkw_buffer_finish(&slot->file);
}

static void *download(void *context)
{
    struct slot *slot = context;
    slot->code = vkw_site_download(slot->feed->site, slot->entry, &slot->file, &slot->error);
    return NULL;
}

static enum vkw_code slot_start(struct fleet_session *session, struct slot *slot, size_t index,
                                struct vkw_error *err)
{
    slot->entry = slot->feed->entries[index];
    slot->received_before = session->transfer.received;
    errno = pthread_create(&slot->thread, NULL, download, slot);
    slot->running = errno == 0;
    return slot->running ? VKW_OK : vkw_fail_errno(err, "cannot start a thread");
}

/* The download notices a cancelled task by itself. */
static enum vkw_code slot_wait(struct fleet_session *session, struct slot *slot,
                               struct vkw_error *err)
{
    const struct feed *feed = slot->feed;
    while (slot->running) {
        uint64_t part =
            VKW_MIN(session->transfer.received - slot->received_before, slot->entry->size);
        task_progress(session->task, feed->stage, feed->done + part, feed->total, NULL);
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += PROGRESS_MS * 1000000L;
        until.tv_sec += until.tv_nsec / 1000000000L;
        until.tv_nsec %= 1000000000L;
        slot->running = pthread_timedjoin_np(slot->thread, NULL, &until) == ETIMEDOUT;
    }
    if (slot->code != VKW_OK && err)
        *err = slot->error;
    return slot->code;
}

static enum vkw_code run(struct fleet_session *session, struct feed *feed,
                         struct slot *const *slots, struct vkw_error *err)
{
    VKW_AUTO(vkw_bundle) bundle = {0};
    for (size_t i = 0; i < feed->count; i++) {
        struct slot *slot = slots[i % 2];
        if (i == 0)
            VKW_TRY(slot_start(session, slot, i, err));
        VKW_TRY(slot_wait(session, slot, err));
        if (i + 1 < feed->count)
            VKW_TRY(slot_start(session, slots[(i + 1) % 2], i + 1, err));
        VKW_TRY(vkw_entry_open(slot->entry, VKW_VIEW(slot->file), feed->signing, &bundle, err));
        VKW_TRY(feed->visit(feed->context, slot->entry, &bundle, err));
        feed->done += slot->entry->size;
        VKW_TRY(task_progress(session->task, feed->stage, feed->done, feed->total, err));
    }
    return VKW_OK;
}

enum vkw_code feed_run(struct fleet_session *session, struct feed *feed, struct vkw_error *err)
{
    VKW_AUTO(slot) even = {feed};
    VKW_AUTO(slot) odd = {feed};
    enum vkw_code code = run(session, feed, (struct slot *[]){&even, &odd}, err);
    struct slot *ahead = even.running ? &even : &odd;
    if (ahead->running) {
        session->aborted = true;
        if (slot_wait(session, ahead, NULL) == VKW_OK)
            vkw_site_keep(feed->site, ahead->entry, VKW_VIEW(ahead->file));
        session->aborted = false;
    }
    return code;
}
