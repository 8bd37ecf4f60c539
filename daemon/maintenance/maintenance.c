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
struct maintenance {
    struct maintenance_setup setup;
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

void maintenance_flush_all(struct store *store)
{
    struct vkw_error err;
    for (struct app *app = store_apps(store); app; app = app->next)
        for (struct pack_set *pack_set = app->pack_sets; pack_set;
             pack_set = pack_set_next(pack_set))
            if (pack_set_staged(pack_set))
                warn(pack_set, pack_set_flush(pack_set, &err), &err);
}

/* Gives whether the pack set needs another look soon. */
static bool tend_pack_set(struct maintenance *maintenance, struct pack_set *pack_set)
{
    struct vkw_error err;
    if (pack_set_is_suspect(pack_set) && vkw_now_us() >= maintenance->scrub_after) {
        warn(pack_set, pack_set_scrub(pack_set, true, &(struct pack_set_health){0}, &err), &err);
        maintenance->scrub_after = vkw_deadline_in_ms(SCRUB_GAP_MS);
    }
    warn(pack_set, pack_set_merge(pack_set, &err), &err);
    if (pack_set_staged(pack_set) && maintenance->pack_at == VKW_NEVER)
        maintenance->pack_at = vkw_deadline_in_ms(PACK_MS);
    return pack_set_staged(pack_set) || pack_set_is_suspect(pack_set);
}

static void tend_pack_sets(struct maintenance *maintenance)
{
    const struct maintenance_setup *setup = &maintenance->setup;
    if (vkw_now_us() >= maintenance->pack_at || pool_jobs(setup->pool) == 0) {
        maintenance->pack_at = VKW_NEVER;
        maintenance_flush_all(setup->store);
    }
    bool again = false;
    for (struct app *app = store_apps(setup->store); app && !maintenance->stopping; app = app->next)
        for (struct pack_set *pack_set = app->pack_sets; pack_set;
             pack_set = pack_set_next(pack_set))
            again |= tend_pack_set(maintenance, pack_set);
    maintenance->tend_at = again ? vkw_deadline_in_ms(TICK_MS) : VKW_NEVER;
}

/* Folders, as an update replaces files. A link's own folder and its target's can both change. */
static void watch_driver_files(struct maintenance *maintenance)
{
    VKW_AUTO(vkw_buffer) files = {0};
    device_probe_files(maintenance->setup.device_probe, &files);
    if (maintenance->watch_fd >= 0)
        close(maintenance->watch_fd);
    maintenance->watch_fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
    const uint32_t events = IN_CLOSE_WRITE | IN_MOVE | IN_CREATE | IN_DELETE;
    for (size_t at = 0; at < files.size; at += strlen((const char *)files.data + at) + 1) {
        const char *path = (const char *)files.data + at;
        struct vkw_path real;
        if (!realpath(path, real.text))
            continue;
        bool is_folder = inotify_add_watch(maintenance->watch_fd, path, events | IN_ONLYDIR) >= 0;
        if (!is_folder) {
            inotify_add_watch(maintenance->watch_fd, vkw_path_parent(path).text, events);
            inotify_add_watch(maintenance->watch_fd, vkw_path_parent(real.text).text, events);
        }
    }
}

static void follow_driver(struct maintenance *maintenance)
{
    const struct maintenance_setup *setup = &maintenance->setup;
    struct device_list list;
    maintenance->probe_at = VKW_NEVER;
    device_probe_list(setup->device_probe, &list);
    watch_driver_files(maintenance);
    /* Again, for a change that came before the watch did. */
    device_probe_list(setup->device_probe, &list);
    if (atomic_exchange(&maintenance->targets_changed, false))
        background_prime_request_all(setup->background_prime, REPRIME_NEW_TARGET);
}

static void settle_store(struct maintenance *maintenance)
{
    maintenance->flush_at = VKW_NEVER;
    vkw_db_flush(store_db(maintenance->setup.store), NULL);
    budget_reserve(maintenance->setup.budget, NULL, 0, NULL);
    malloc_trim(0);
}

static void sleep_until_due(struct maintenance *maintenance)
{
    struct pollfd waited[] = {{maintenance->wake_fd, POLLIN}, {maintenance->watch_fd, POLLIN}};
    poll(waited, VKW_COUNT(waited),
         vkw_ms_until(
             VKW_MIN(maintenance->tend_at, VKW_MIN(maintenance->flush_at, maintenance->probe_at))));
    char events[4096];
    eventfd_t count;
    eventfd_read(maintenance->wake_fd, &count);
    if (waited[1].revents && read(maintenance->watch_fd, events, sizeof events) > 0)
        maintenance->probe_at = VKW_MIN(maintenance->probe_at, vkw_deadline_in_ms(SETTLE_MS));
    if (maintenance->targets_changed)
        maintenance->probe_at = 0;
    if (maintenance->store_changed)
        maintenance->tend_at = VKW_MIN(maintenance->tend_at, vkw_deadline_in_ms(TICK_MS));
}

/* To systemd. `shown` keeps a status from being sent twice. */
static void show_status(const struct maintenance_setup *setup, uint64_t *shown)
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

static void *maintenance_main(void *context)
{
    struct maintenance *maintenance = context;
    for (uint64_t shown = 0; !maintenance->stopping; sleep_until_due(maintenance)) {
        uint64_t now = vkw_now_us();
        if (now >= maintenance->probe_at)
            follow_driver(maintenance);
        if (now >= maintenance->tend_at) {
            maintenance->store_changed = false;
            repair_if_needed(maintenance->setup.store, maintenance->setup.sync,
                             &maintenance->repairing);
            tend_pack_sets(maintenance);
            maintenance->flush_at = vkw_deadline_in_ms(QUIET_MS);
        }
        if (now >= maintenance->flush_at)
            settle_store(maintenance);
        show_status(&maintenance->setup, &shown);
    }
    return NULL;
}

void maintenance_notice_store(struct maintenance *maintenance)
{
    if (!atomic_exchange(&maintenance->store_changed, true))
        eventfd_write(maintenance->wake_fd, 1);
}

void maintenance_notice_targets(struct maintenance *maintenance)
{
    maintenance->targets_changed = true;
    eventfd_write(maintenance->wake_fd, 1);
}

enum vkw_code maintenance_create(struct maintenance **maintenance, struct vkw_error *err)
{
    *maintenance = malloc(sizeof **maintenance);
    if (!*maintenance)
        return vkw_fail_memory(err);
    /* The driver may have been updated, and the budget lowered, while no daemon ran. */
    **maintenance = (struct maintenance){
        .wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
        .watch_fd = -1,
        .targets_changed = true,
        .tend_at = VKW_NEVER,
        .pack_at = VKW_NEVER,
    };
    return (*maintenance)->wake_fd < 0 ? vkw_fail_errno(err, "cannot create an eventfd") : VKW_OK;
}

enum vkw_code maintenance_start(struct maintenance *maintenance,
                                const struct maintenance_setup *setup, struct vkw_error *err)
{
    maintenance->setup = *setup;
    repair_if_needed(maintenance->setup.store, maintenance->setup.sync, &maintenance->repairing);
    maintenance->started =
        pthread_create(&maintenance->thread, NULL, maintenance_main, maintenance) == 0;
    return maintenance->started ? VKW_OK : vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void maintenance_stop(struct maintenance *maintenance)
{
    maintenance->stopping = maintenance->repairing.cancelled = true;
    eventfd_write(maintenance->wake_fd, 1);
    if (maintenance->started)
        pthread_join(maintenance->thread, NULL);
}

void maintenance_destroy(struct maintenance *maintenance)
{
    if (!maintenance)
        return;
    close(maintenance->wake_fd);
    close(maintenance->watch_fd);
    free(maintenance);
}
