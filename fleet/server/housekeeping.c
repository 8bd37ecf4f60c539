#include "fleet/server/housekeeping.h"

#include <errno.h>

#include "fleet/maintenance/gc.h"
#include "fleet/maintenance/null_device.h"
#include "fleet/members/revoke.h"
#include "fleet/server/evict.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define TICK_MS (10 * 60 * 1000)

static void complain(enum vkw_code code, const char *job, const struct vkw_error *err)
{
    if (code != VKW_OK && code != VKW_CANCELLED)
        vkw_log(VKW_LOG_WARNING, "cannot %s: %s", job, err->message);
}

/* Gives the milliseconds until the next round. */
static uint64_t collect(struct fleet_server *server)
{
    struct collection collection = {server->unmetered, &server->stopping};
    struct vkw_error err;
    uint64_t next_ms = 0;
    enum vkw_code code = collect_round(&collection, &next_ms, &err);
    complain(code, "collect", &err);
    server->counts.collected_bytes += collection.bytes_removed;
    if (collection.removed)
        vkw_log(VKW_LOG_INFO, "collected %ju unused objects (%s)", (uintmax_t)collection.removed,
                vkw_text_size(collection.bytes_removed).text);
    uint64_t now = catalog_now_ms();
    return code ? server->fleet->settings.collect_ms : VKW_MAX(next_ms, now) - now;
}

static void *run(void *context)
{
    struct housekeeping *state = context;
    struct fleet_server *server = state->server;
    while (!server->stopping) {
        struct vkw_error err;
        VKW_AUTO(vkw_buffer) text = {0};
        complain(storage_room(server->unmetered->storage, &err), "take uploads", &err);
        complain(null_device_set_apart(server->unmetered, &err), "finish an upgrade", &err);
        complain(revoke_clear_up(server->unmetered, &err), "clear up after a revocation", &err);
        complain(status_cache_print(&server->cache, STATUS_CACHE_FRESH, &text, &err),
                 "gather the status", &err);
        complain(budget_make_room(server, NULL, NULL, 0, &err), "keep to the budget", &err);
        uint64_t wait_ms = collect(server);
        uint64_t deadline = vkw_deadline_in_ms(VKW_MIN(wait_ms, TICK_MS));
        pthread_mutex_lock(&state->lock);
        while (!server->stopping && vkw_wait_until(&state->stopped, &state->lock, deadline))
            continue;
        pthread_mutex_unlock(&state->lock);
    }
    return NULL;
}

enum vkw_code housekeeping_start(struct housekeeping *state, struct fleet_server *server,
                                 struct vkw_error *err)
{
    *state = (struct housekeeping){server, .lock = PTHREAD_MUTEX_INITIALIZER,
                                   .stopped = PTHREAD_COND_INITIALIZER};
    errno = pthread_create(&state->thread, NULL, run, state);
    return errno ? vkw_fail_errno(err, "cannot start a thread") : VKW_OK;
}

void housekeeping_stop(struct housekeeping *state)
{
    pthread_mutex_lock(&state->lock);
    state->server->stopping = true;
    pthread_cond_signal(&state->stopped);
    pthread_mutex_unlock(&state->lock);
    pthread_join(state->thread, NULL);
}
