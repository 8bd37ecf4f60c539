#include "fleet/server/status_cache.h"

#include "fleet/catalog/catalog.h"
#include "fleet/members/status.h"
#include "lib/util/clock.h"

#define LIFETIME 20
#define QUICK_US 1000000
#define HISTORY_KEY "upkeep/history"
#define SAMPLE_SECONDS 3600
#define SAMPLES_MAX (90 * 24)

void status_cache_init(struct status_cache *cache, const struct fleet *fleet,
                       const atomic_bool *stopping)
{
    *cache = (struct status_cache){fleet, stopping, PTHREAD_MUTEX_INITIALIZER,
                                   PTHREAD_MUTEX_INITIALIZER};
}

void status_cache_finish(struct status_cache *cache)
{
    vkw_buffer_finish(&cache->text);
}

static uint64_t sum_of(json_object *status, const char *key)
{
    uint64_t sum = 0;
    VKW_JSON_EACH (app, status, "apps")
        sum += VKW_MIN(vkw_json_get_number(app, key), INT64_MAX - sum);
    return sum;
}

/* The newest point is always the present, which is stored once in each hour of the clock. */
static enum vkw_code add_history(const struct fleet *fleet, json_object *status,
                                 struct vkw_error *err)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct storage_version version;
    void *message;
    VKW_TRY(catalog_read_note(fleet, HISTORY_KEY, &vkw__history__descriptor, &arena, &message,
                              &version, err));
    Vkw__History *history = message;
    Vkw__History__Sample sample = VKW__HISTORY__SAMPLE__INIT, *now = &sample;
    sample.time = catalog_now_ms() / 1000;
    sample.hits = sum_of(status, "hits");
    sample.misses = sum_of(status, "misses");
    sample.saved_us = sum_of(status, "saved_us");
    while (history->n_samples && history->samples[history->n_samples - 1]->time > sample.time)
        history->n_samples--;
    size_t count = history->n_samples;
    bool due =
        !count || history->samples[count - 1]->time / SAMPLE_SECONDS < sample.time / SAMPLE_SECONDS;
    CATALOG_INSERT(&arena, history, samples, count, now);
    if (arena.failed)
        return vkw_fail_memory(err);
    if (history->n_samples > SAMPLES_MAX) {
        history->samples += history->n_samples - SAMPLES_MAX;
        history->n_samples = SAMPLES_MAX;
    }
    /* A full disk is when the status is wanted most. */
    if (due)
        catalog_write_note(fleet, HISTORY_KEY, history, &version, NULL);

    vkw_json_number(status, "gathered", sample.time);
    json_object *points = vkw_json_array(status, "history");
    for (size_t i = 0; i < history->n_samples; i++) {
        json_object *point = vkw_json_item(points);
        vkw_json_number(point, "time", history->samples[i]->time);
        vkw_json_number(point, "hits", history->samples[i]->hits);
        vkw_json_number(point, "misses", history->samples[i]->misses);
        vkw_json_number(point, "saved_us", history->samples[i]->saved_us);
    }
    return VKW_OK;
}

static enum vkw_code gather(struct status_cache *cache, struct vkw_error *err)
{
    uint64_t began = vkw_now_us();
    json_object *status = json_object_new_object();
    enum vkw_code code =
        status ? status_gather(cache->fleet, cache->stopping, status, err) : vkw_fail_memory(err);
    if (code == VKW_OK)
        code = add_history(cache->fleet, status, err);
    if (code == VKW_OK) {
        const char *text = json_object_to_json_string_ext(status, JSON_C_TO_STRING_PLAIN);
        pthread_mutex_lock(&cache->lock);
        vkw_buffer_finish(&cache->text);
        vkw_buffer_append(&cache->text, text, text ? strlen(text) : 0);
        cache->began = began;
        cache->took = vkw_now_us() - began;
        pthread_mutex_unlock(&cache->lock);
    }
    json_object_put(status);
    return code;
}

static bool will_do(struct status_cache *cache, enum status_cache_need need, uint64_t asked)
{
    pthread_mutex_lock(&cache->lock);
    bool quick = cache->took < QUICK_US;
    bool fresh = cache->began && asked < cache->began + LIFETIME * cache->took;
    bool good = cache->text.size && (need == STATUS_CACHE_PROMPT           ? fresh || !quick
                                     : need == STATUS_CACHE_EXACT && quick ? cache->began >= asked
                                                                           : fresh);
    pthread_mutex_unlock(&cache->lock);
    return good;
}

static enum vkw_code renew(struct status_cache *cache, enum status_cache_need need,
                           struct vkw_error *err)
{
    uint64_t asked = vkw_now_us();
    if (will_do(cache, need, asked))
        return VKW_OK;
    struct timespec limit;
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_sec += 5;
    if (need == STATUS_CACHE_PROMPT ? pthread_mutex_timedlock(&cache->gathering, &limit)
                                    : pthread_mutex_lock(&cache->gathering))
        return vkw_fail(err, VKW_UNAVAILABLE, "the fleet's status is being gathered; try again");
    enum vkw_code code = will_do(cache, need, asked) ? VKW_OK : gather(cache, err);
    pthread_mutex_unlock(&cache->gathering);
    return code;
}

enum vkw_code status_cache_print(struct status_cache *cache, enum status_cache_need need,
                                 struct vkw_buffer *out, struct vkw_error *err)
{
    VKW_TRY(renew(cache, need, err));
    pthread_mutex_lock(&cache->lock);
    vkw_buffer_append(out, cache->text.data, cache->text.size);
    pthread_mutex_unlock(&cache->lock);
    return out->failed ? vkw_fail_memory(err) : VKW_OK;
}

enum vkw_code status_cache_read(struct status_cache *cache, enum status_cache_need need,
                                json_object **status, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(status_cache_print(cache, need, &text, err));
    vkw_buffer_byte(&text, 0);
    *status = text.failed ? NULL : json_tokener_parse((const char *)text.data);
    return *status ? VKW_OK : vkw_fail_memory(err);
}

void status_cache_doubt(struct status_cache *cache)
{
    pthread_mutex_lock(&cache->lock);
    cache->began = 0;
    pthread_mutex_unlock(&cache->lock);
}
