#include "daemon/maintenance/maintenance.h"

#include <malloc.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "daemon/maintenance/repair.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"

#define TICK_MS 20
#define PACK_MS 2000   /* the longest that a blob waits for others to share its pack */
#define QUIET_MS 3000  /* after the last write, before the database is flushed */
#define SETTLE_MS 1000 /* after a driver's files change: a package manager writes many */
#define SCRUB_GAP_MS 2000

/* Each time is VKW_NEVER while that chore is not due. */
struct upkeep {
    struct upkeep_setup setup;
    pthread_t thread;
    bool started;
    int wake_fd;
    int watch_fd;
    struct task repairing;
    atomic_bool stopping;
    atomic_bool store_changed;
    atomic_bool targets_changed;
    uint64_t tend_at;
    uint64_t pack_at;
    uint64_t flush_at;
    uint64_t probe_at;
    uint64_t scrub_after;
};

static void warn(struct pack_set *pack_set, enum vkw_code code, const struct vkw_error *err)
{
    if (code)
        vkw_log(VKW_LOG_WARNING, "%s: %s", pack_set_app(pack_set)->name, err->message);
}

void upkeep_flush_all(struct store *store)
{
    struct vkw_error err;
    for (struct app *app = store_apps(store); app; app = app->next)
        for (struct pack_set *pack_set = app->pack_sets; pack_set;
             pack_set = pack_set_next(pack_set))
            if (pack_set_staged(pack_set))
                warn(pack_set, pack_set_flush(pack_set, &err), &err);
}

/* Gives whether the pack set needs another look soon. */
static bool tend_pack_set(struct upkeep *upkeep, struct pack_set *pack_set)
{
    struct vkw_error err;
    if (pack_set_is_suspect(pack_set) && vkw_now_us() >= upkeep->scrub_after) {
        warn(pack_set, pack_set_scrub(pack_set, true, &(struct pack_set_health){0}, &err), &err);
        upkeep->scrub_after = vkw_deadline_in_ms(SCRUB_GAP_MS);
    }
    warn(pack_set, pack_set_merge(pack_set, &err), &err);
    if (pack_set_staged(pack_set) && upkeep->pack_at == VKW_NEVER)
        upkeep->pack_at = vkw_deadline_in_ms(PACK_MS);
    return pack_set_staged(pack_set) || pack_set_is_suspect(pack_set);
}

static void tend_pack_sets(struct upkeep *upkeep)
{
    const struct upkeep_setup *setup = &upkeep->setup;
    if (vkw_now_us() >= upkeep->pack_at || pool_jobs(setup->pool) == 0) {
        upkeep->pack_at = VKW_NEVER;
        upkeep_flush_all(setup->store);
    }
    bool again = false;
    for (struct app *app = store_apps(setup->store); app && !upkeep->stopping; app = app->next)
        for (struct pack_set *pack_set = app->pack_sets; pack_set;
             pack_set = pack_set_next(pack_set))
            again |= tend_pack_set(upkeep, pack_set);
    upkeep->tend_at = again ? vkw_deadline_in_ms(TICK_MS) : VKW_NEVER;
}

/* Folders, as an update replaces files. A link's own folder and its target's can both change. */
static void watch_driver_files(struct upkeep *upkeep)
{
    VKW_AUTO(vkw_buffer) files = {0};
    device_probe_files(upkeep->setup.device_probe, &files);
    if (upkeep->watch_fd >= 0)
        close(upkeep->watch_fd);
    upkeep->watch_fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
    const uint32_t events = IN_CLOSE_WRITE | IN_MOVE | IN_CREATE | IN_DELETE;
    for (size_t at = 0; at < files.size; at += strlen((const char *)files.data + at) + 1) {
        const char *path = (const char *)files.data + at;
        struct vkw_path real;
        if (!realpath(path, real.text))
            continue;
        bool is_folder = inotify_add_watch(upkeep->watch_fd, path, events | IN_ONLYDIR) >= 0;
        if (!is_folder) {
            inotify_add_watch(upkeep->watch_fd, vkw_path_parent(path).text, events);
            inotify_add_watch(upkeep->watch_fd, vkw_path_parent(real.text).text, events);
        }
    }
}

static void follow_driver(struct upkeep *upkeep)
{
    const struct upkeep_setup *setup = &upkeep->setup;
    struct device_list list;
    upkeep->probe_at = VKW_NEVER;
    device_probe_list(setup->device_probe, &list);
    watch_driver_files(upkeep);
    /* Again, for a change that came before the watch did. */
    device_probe_list(setup->device_probe, &list);
    if (atomic_exchange(&upkeep->targets_changed, false))
        background_prime_request_all(setup->background_prime, REPRIME_NEW_TARGET);
}

static void settle_store(struct upkeep *upkeep)
{
    upkeep->flush_at = VKW_NEVER;
    vkw_db_flush(store_db(upkeep->setup.store), NULL);
    budget_reserve(upkeep->setup.budget, NULL, 0, NULL);
    malloc_trim(0);
}

static void sleep_until_due(struct upkeep *upkeep)
{
    struct pollfd waited[] = {{upkeep->wake_fd, POLLIN}, {upkeep->watch_fd, POLLIN}};
    poll(waited, VKW_COUNT(waited),
         vkw_ms_until(VKW_MIN(upkeep->tend_at, VKW_MIN(upkeep->flush_at, upkeep->probe_at))));
    char events[4096];
    eventfd_t count;
    eventfd_read(upkeep->wake_fd, &count);
    if (waited[1].revents && read(upkeep->watch_fd, events, sizeof events) > 0)
        upkeep->probe_at = VKW_MIN(upkeep->probe_at, vkw_deadline_in_ms(SETTLE_MS));
    if (upkeep->targets_changed)
        upkeep->probe_at = 0;
    if (upkeep->store_changed)
        upkeep->tend_at = VKW_MIN(upkeep->tend_at, vkw_deadline_in_ms(TICK_MS));
}

/* To systemd. `shown` keeps a status from being sent twice. */
static void show_status(const struct upkeep_setup *setup, uint64_t *shown)
{
    struct vkw_target target;
    size_t apps = 0;
    for (const struct app *app = store_apps(setup->store); app; app = app->next)
        apps += app->listed;
    bool has_device = device_probe_default_cached(setup->device_probe, &target);
    const char *doing = pool_jobs(setup->pool) ? "Compiling" : "Idle";
    struct vkw_path line = vkw_path(
        "STATUS=%s; %zu app%s; %s", pool_is_paused(setup->pool) ? "Paused" : doing, apps,
        vkw_plural(apps), has_device ? vkw_text_printable(target.device_name).text : "no device");
    uint64_t checksum = vkw_checksum(line.text, strlen(line.text), 0);
    if (checksum != *shown)
        sd_notify(0, line.text);
    *shown = checksum;
}

static void *upkeep_main(void *context)
{
    struct upkeep *upkeep = context;
    for (uint64_t shown = 0; !upkeep->stopping; sleep_until_due(upkeep)) {
        uint64_t now = vkw_now_us();
        if (now >= upkeep->probe_at)
            follow_driver(upkeep);
        if (now >= upkeep->tend_at) {
            upkeep->store_changed = false;
            repair_if_needed(upkeep->setup.store, upkeep->setup.sync, &upkeep->repairing);
            tend_pack_sets(upkeep);
            upkeep->flush_at = vkw_deadline_in_ms(QUIET_MS);
        }
        if (now >= upkeep->flush_at)
            settle_store(upkeep);
        show_status(&upkeep->setup, &shown);
    }
    return NULL;
}

void upkeep_notice_store(struct upkeep *upkeep)
{
    if (!atomic_exchange(&upkeep->store_changed, true))
        eventfd_write(upkeep->wake_fd, 1);
}

void upkeep_notice_targets(struct upkeep *upkeep)
{
    upkeep->targets_changed = true;
    eventfd_write(upkeep->wake_fd, 1);
}

enum vkw_code upkeep_create(struct upkeep **upkeep, struct vkw_error *err)
{
    *upkeep = malloc(sizeof **upkeep);
    if (!*upkeep)
        return vkw_fail_memory(err);
    /* The driver may have been updated, and the budget lowered, while no daemon ran. */
    **upkeep = (struct upkeep){
        .wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
        .watch_fd = -1,
        .targets_changed = true,
        .tend_at = VKW_NEVER,
        .pack_at = VKW_NEVER,
    };
    return (*upkeep)->wake_fd < 0 ? vkw_fail_errno(err, "cannot create an eventfd") : VKW_OK;
}

enum vkw_code upkeep_start(struct upkeep *upkeep, const struct upkeep_setup *setup,
                           struct vkw_error *err)
{
    upkeep->setup = *setup;
    repair_if_needed(upkeep->setup.store, upkeep->setup.sync, &upkeep->repairing);
    upkeep->started = pthread_create(&upkeep->thread, NULL, upkeep_main, upkeep) == 0;
    return upkeep->started ? VKW_OK : vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void upkeep_stop(struct upkeep *upkeep)
{
    upkeep->stopping = upkeep->repairing.cancelled = true;
    eventfd_write(upkeep->wake_fd, 1);
    if (upkeep->started)
        pthread_join(upkeep->thread, NULL);
}

void upkeep_destroy(struct upkeep *upkeep)
{
    if (!upkeep)
        return;
    close(upkeep->wake_fd);
    close(upkeep->watch_fd);
    free(upkeep);
}
