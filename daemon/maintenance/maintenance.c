#include "daemon/maintenance/maintenance.h"

#include <malloc.h>
#include <poll.h>
#include <signal.h>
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

static void warn(struct pack_set *set, enum vkw_code code, const struct vkw_error *err)
{
    if (code)
        vkw_log(VKW_LOG_WARNING, "%s: %s", pack_set_app(set)->name, err->message);
}

void maintenance_flush_all(struct store *store)
{
    struct vkw_error err;
    for (struct app *app = store_apps(store); app; app = app->next)
        for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
            if (pack_set_staged(set))
                warn(set, pack_set_flush(set, &err), &err);
}

/* Gives whether the pack set needs another look soon. */
static bool tend_pack_set(struct maintenance *state, struct pack_set *set)
{
    struct vkw_error err;
    if (pack_set_is_suspect(set) && vkw_now_us() >= state->scrub_after) {
        warn(set, pack_set_scrub(set, true, &(struct pack_set_health){0}, &err), &err);
        state->scrub_after = vkw_deadline_in_ms(SCRUB_GAP_MS);
    }
    warn(set, pack_set_merge(set, &err), &err);
    if (pack_set_staged(set) && state->pack_at == VKW_NEVER)
        state->pack_at = vkw_deadline_in_ms(PACK_MS);
    return pack_set_staged(set) || pack_set_is_suspect(set);
}

static void tend_pack_sets(struct maintenance *state)
{
    const struct maintenance_setup *setup = &state->setup;
    if (vkw_now_us() >= state->pack_at || pool_jobs(setup->pool) == 0) {
        state->pack_at = VKW_NEVER;
        maintenance_flush_all(setup->store);
    }
    bool again = false;
    for (struct app *app = store_apps(setup->store); app && !state->stopping; app = app->next)
        for (struct pack_set *set = app->pack_sets; set; set = pack_set_next(set))
            again |= tend_pack_set(state, set);
    state->tend_at = again ? vkw_deadline_in_ms(TICK_MS) : VKW_NEVER;
}

/* Folders, as an update replaces files. A link's own folder and its target's can both change. */
static void watch_driver_files(struct maintenance *state)
{
    VKW_AUTO(vkw_buffer) files = {0};
    device_probe_files(state->setup.probe, &files);
    if (state->watch_fd >= 0)
        close(state->watch_fd);
    state->watch_fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
    /* Only to wake this thread when the state folder is removed. */
    inotify_add_watch(state->watch_fd, store_folder(state->setup.store), IN_DELETE | IN_MOVE_SELF);
    const uint32_t events = IN_CLOSE_WRITE | IN_MOVE | IN_CREATE | IN_DELETE;
    for (size_t at = 0; at < files.size; at += strlen((const char *)files.data + at) + 1) {
        const char *path = (const char *)files.data + at;
        struct vkw_path real;
        if (!realpath(path, real.text))
            continue;
        bool is_folder = inotify_add_watch(state->watch_fd, path, events | IN_ONLYDIR) >= 0;
        if (!is_folder) {
            inotify_add_watch(state->watch_fd, vkw_path_parent(path).text, events);
            inotify_add_watch(state->watch_fd, vkw_path_parent(real.text).text, events);
        }
    }
}

static void follow_driver(struct maintenance *state)
{
    const struct maintenance_setup *setup = &state->setup;
    struct device_list list;
    state->probe_at = VKW_NEVER;
    device_probe_list(setup->probe, &list);
    watch_driver_files(state);
    /* Again, for a change that came before the watch did. */
    device_probe_list(setup->probe, &list);
    if (atomic_exchange(&state->targets_changed, false))
        background_prime_request_all(setup->background_prime, REPRIME_NEW_TARGET);
}

static void settle_store(struct maintenance *state)
{
    state->flush_at = VKW_NEVER;
    vkw_db_flush(store_db(state->setup.store), NULL);
    budget_reserve(state->setup.budget, NULL, 0, NULL);
    malloc_trim(0);
}

static void sleep_until_due(struct maintenance *state)
{
    struct pollfd waited[] = {{state->wake_fd, POLLIN}, {state->watch_fd, POLLIN}};
    poll(waited, VKW_COUNT(waited),
         vkw_ms_until(VKW_MIN(state->tend_at, VKW_MIN(state->flush_at, state->probe_at))));
    char events[4096];
    eventfd_t count;
    eventfd_read(state->wake_fd, &count);
    if (waited[1].revents && read(state->watch_fd, events, sizeof events) > 0)
        state->probe_at = VKW_MIN(state->probe_at, vkw_deadline_in_ms(SETTLE_MS));
    if (state->targets_changed)
        state->probe_at = 0;
    if (state->store_changed)
        state->tend_at = VKW_MIN(state->tend_at, vkw_deadline_in_ms(TICK_MS));
}

/* To systemd. `shown` keeps a status from being sent twice. */
static void show_status(const struct maintenance_setup *setup, uint64_t *shown)
{
    struct vkw_target target;
    size_t apps = 0;
    for (const struct app *app = store_apps(setup->store); app; app = app->next)
        apps += app->listed;
    bool has_device = device_probe_default_cached(setup->probe, &target);
    const char *doing = pool_jobs(setup->pool) ? "Compiling" : "Idle";
    struct vkw_path line = vkw_path(
        "STATUS=%s; %zu app%s; %s", pool_is_paused(setup->pool) ? "Paused" : doing, apps,
        vkw_plural(apps), has_device ? vkw_text_printable(target.device_name).text : "no device");
    uint64_t checksum = vkw_checksum(line.text, strlen(line.text), 0);
    if (checksum != *shown)
        sd_notify(0, line.text);
    *shown = checksum;
}

/* The service starts again on SIGHUP if the folder is gone. */
static bool has_folder(struct maintenance *state)
{
    enum store_folder_state folder = store_folder_state(state->setup.store);
    if (folder == STORE_FOLDER_THERE)
        return true;
    state->store_changed = state->targets_changed = false;
    state->tend_at = state->flush_at = state->probe_at = VKW_NEVER;
    if (folder == STORE_FOLDER_REPLACED)
        kill(getpid(), SIGHUP);
    return false;
}

static void *maintenance_main(void *context)
{
    struct maintenance *state = context;
    for (uint64_t shown = 0; !state->stopping; sleep_until_due(state)) {
        uint64_t now = vkw_now_us();
        if (now >= VKW_MIN(state->probe_at, state->tend_at) && !has_folder(state))
            continue;
        if (now >= state->probe_at)
            follow_driver(state);
        if (now >= state->tend_at) {
            state->store_changed = false;
            repair_if_needed(state->setup.store, state->setup.sync, &state->repairing);
            tend_pack_sets(state);
            state->flush_at = vkw_deadline_in_ms(QUIET_MS);
        }
        if (now >= state->flush_at)
            settle_store(state);
        show_status(&state->setup, &shown);
    }
    return NULL;
}

void maintenance_notice_store(struct maintenance *state)
{
    if (!atomic_exchange(&state->store_changed, true))
        eventfd_write(state->wake_fd, 1);
}

void maintenance_notice_targets(struct maintenance *state)
{
    state->targets_changed = true;
    eventfd_write(state->wake_fd, 1);
}

enum vkw_code maintenance_create(struct maintenance **state, struct vkw_error *err)
{
    *state = malloc(sizeof **state);
    if (!*state)
        return vkw_fail_memory(err);
    /* The driver may have been updated, and the budget lowered, while no daemon ran. */
    **state = (struct maintenance){
        .wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
        .watch_fd = -1,
        .targets_changed = true,
        .tend_at = VKW_NEVER,
        .pack_at = VKW_NEVER,
    };
    return (*state)->wake_fd < 0 ? vkw_fail_errno(err, "cannot create an eventfd") : VKW_OK;
}

enum vkw_code maintenance_start(struct maintenance *state, const struct maintenance_setup *setup,
                                struct vkw_error *err)
{
    state->setup = *setup;
    repair_if_needed(state->setup.store, state->setup.sync, &state->repairing);
    state->started = pthread_create(&state->thread, NULL, maintenance_main, state) == 0;
    return state->started ? VKW_OK : vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

void maintenance_stop(struct maintenance *state)
{
    state->stopping = state->repairing.cancelled = true;
    eventfd_write(state->wake_fd, 1);
    if (state->started)
        pthread_join(state->thread, NULL);
}

void maintenance_destroy(struct maintenance *state)
{
    if (!state)
        return;
    close(state->wake_fd);
    close(state->watch_fd);
    free(state);
}
