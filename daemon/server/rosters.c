#include "daemon/server/rosters.h"

#include <stdlib.h>

#include "lib/util/log.h"

#define PLACES 8
#define BYTES_MAX (64 * VKW_MIB) /* in all */
#define CACHED_BYTES VKW_MIB     /* about what stays in a processor's own cache */
#define UNUSED_MS 5000
#define DEBT_LEAST 256
/* A lookup in the database takes as long as scanning this many entries. */
#define SCANS_PER_LOOKUP 8

struct place {
    const struct app *app; /* NULL if it is free */
    uint8_t algorithm[VKW_UUID_SIZE];
    struct roster roster;
    uint64_t debt; /* answers since the last load that a new one would have spared the database */
    uint64_t due;  /* the debt at which that is worth it */
    bool used;     /* since the timer last looked */
};

struct rosters {
    struct daemon *daemon;
    uv_timer_t timer;
    struct place places[PLACES];

    /* One load at a time. Its thread has these until it ends. */
    struct place *loading;
    uv_work_t work;
    struct task task;
    size_t room;
    struct roster loaded;
    struct vkw_error failure;
};

static struct place *find_place(struct rosters *rosters, const char *app, const uint8_t *algorithm)
{
    for (struct place *place = rosters->places; place < rosters->places + PLACES; place++)
        if (place->app && strcmp(place->app->name, app) == 0 &&
            memcmp(place->algorithm, algorithm, VKW_UUID_SIZE) == 0)
            return place;
    return NULL;
}

/* NULL unless it has a roster that is still true. */
static struct place *find_loaded(struct rosters *rosters, const struct greeting *greeting)
{
    struct vkw_target fallback;
    const struct vkw_target *target = greeting->has_target ? &greeting->target : &fallback;
    if ((!greeting->has_target && !drivers_peek(rosters->daemon->drivers, &fallback)) ||
        !target->has_identifiers)
        return NULL;
    struct place *place = find_place(rosters, greeting->app, target->algorithm);
    if (!place || !place->roster.entries.size)
        return NULL;
    if (place->roster.epoch != store_names_epoch(rosters->daemon->store)) {
        roster_finish(&place->roster);
        return NULL;
    }
    return place;
}

void rosters_foresee(struct rosters *rosters, const struct greeting *greeting,
                     struct vkw_bytes input)
{
    const struct place *place = find_loaded(rosters, greeting);
    struct roster_query queries[ROSTER_FORESIGHT];
    if (place && roster_size(&place->roster) > CACHED_BYTES)
        roster_prefetch(&place->roster, queries, quick_foresee(input, queries));
}

bool rosters_answer(struct rosters *rosters, const struct greeting *greeting,
                    const struct quick_lookup *lookup, struct vkw_buffer *out)
{
    struct place *place = find_loaded(rosters, greeting);
    if (!place)
        return false;
    place->used = true;
    return quick_answer(lookup, &place->roster, place->algorithm, out);
}

static void drop_unused(uv_timer_t *timer)
{
    struct rosters *rosters = timer->data;
    bool any = false;
    for (struct place *place = rosters->places; place < rosters->places + PLACES; place++) {
        if (!place->used && place != rosters->loading) {
            if (roster_size(&place->roster))
                store_ask_to_settle(rosters->daemon->store);
            roster_finish(&place->roster);
            *place = (struct place){0};
        }
        place->used = false;
        any |= place->app != NULL;
    }
    if (!any)
        uv_timer_stop(timer);
}

static void load(uv_work_t *work)
{
    struct rosters *rosters = work->data;
    const struct place *place = rosters->loading;
    rosters->failure.code =
        roster_load(&rosters->loaded, rosters->daemon->store, place->app, place->algorithm,
                    rosters->room, &rosters->task, &rosters->failure);
}

static void after_load(uv_work_t *work, int status)
{
    (void)status;
    struct rosters *rosters = work->data;
    struct place *place = rosters->loading;
    struct roster *loaded = &rosters->loaded;
    rosters->loading = NULL;
    place->debt = 0;
    place->due = VKW_MAX(loaded->scanned / SCANS_PER_LOOKUP, DEBT_LEAST);
    if (rosters->failure.code) {
        vkw_log(VKW_LOG_DEBUG, "%s: its names stay in the database: %s", place->app->name,
                rosters->failure.message);
        roster_finish(loaded);
        return;
    }
    vkw_log(VKW_LOG_DEBUG, "%s: %s of its names are in memory, in %s", place->app->name,
            loaded->partial ? "some" : "all", vkw_text_size(roster_size(loaded)).text);
    roster_finish(&place->roster);
    place->roster = *loaded;
    *loaded = (struct roster){0};
}

static void start_load(struct rosters *rosters, struct place *place)
{
    rosters->room = BYTES_MAX;
    for (const struct place *other = rosters->places; other < rosters->places + PLACES; other++)
        rosters->room -= other == place ? 0 : VKW_MIN(roster_size(&other->roster), rosters->room);
    rosters->loading = place;
    uv_queue_work(rosters->timer.loop, &rosters->work, load, after_load);
}

/* NULL if all are taken. */
static struct place *take_place(struct rosters *rosters, const char *app, const uint8_t *algorithm)
{
    struct place *place = find_place(rosters, app, algorithm);
    for (size_t i = 0; i < PLACES && !place; i++) {
        if (rosters->places[i].app)
            continue;
        place = &rosters->places[i];
        *place = (struct place){store_find_app(rosters->daemon->store, app), .due = DEBT_LEAST};
        memcpy(place->algorithm, algorithm, VKW_UUID_SIZE);
        if (!uv_is_active((uv_handle_t *)&rosters->timer))
            uv_timer_start(&rosters->timer, drop_unused, UNUSED_MS, UNUSED_MS);
    }
    return place && place->app ? place : NULL;
}

void rosters_note(struct rosters *rosters, const struct greeting *greeting, const Vkw__Found *found)
{
    if (rosters->task.cancelled || found->algorithm.len != VKW_UUID_SIZE)
        return;
    for (size_t i = 0; i < found->n_answers; i++)
        if (!found->answers[i]->found || !found->answers[i]->identifier.len)
            return;
    struct place *place = take_place(rosters, greeting->app, found->algorithm.data);
    if (!place)
        return;
    place->used = true;
    place->debt += found->n_answers;
    if (place->debt >= place->due && !place->roster.partial && !rosters->loading)
        start_load(rosters, place);
}

struct rosters *rosters_create(struct daemon *daemon, uv_loop_t *loop)
{
    struct rosters *rosters = calloc(1, sizeof *rosters);
    if (!rosters)
        return NULL;
    rosters->daemon = daemon;
    uv_timer_init(loop, &rosters->timer);
    rosters->timer.data = rosters->work.data = rosters;
    return rosters;
}

void rosters_stop(struct rosters *rosters)
{
    rosters->task.cancelled = true;
    uv_close((uv_handle_t *)&rosters->timer, NULL);
}

void rosters_destroy(struct rosters *rosters)
{
    for (size_t i = 0; rosters && i < PLACES; i++)
        roster_finish(&rosters->places[i].roster);
    free(rosters);
}
