/* The daemon cannot write to a user's driver cache, so it only sends the recipes. They wait in a
 * temporary file, and a thread for each worker takes them in turn. */
#include "client/cli/driver_cache.h"

#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "lib/net/totals.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/worker_client/build_request.h"
#include "lib/worker_client/supervisor.h"

#define THREADS_MAX 16
#define PROGRESS_MS 50

struct spooled_object {
    uint64_t offset;
    size_t size;
};

struct filling {
    struct vkw_config config;
    struct device_probe *probe;
    struct probed_device device;
    FILE *spool;
    uint64_t spooled;
    struct vkw_map places;
    struct vkw_buffer uses;
    atomic_size_t next;
    atomic_bool stopping;

    pthread_mutex_t mutex;
    pthread_cond_t ended;
    size_t running;
    struct distinct unready;
    struct totals totals;
};

static void filling_finish(struct filling *filling)
{
    if (filling->spool)
        fclose(filling->spool);
    distinct_finish(&filling->unready);
    vkw_buffer_finish(&filling->uses);
    vkw_map_finish(&filling->places);
    device_probe_destroy(filling->probe);
    vkw_config_finish(&filling->config);
}

static enum vkw_code keep_chunk(struct filling *filling, const Vkw__Chunk *chunk,
                                struct vkw_error *err)
{
    for (size_t i = 0; i < chunk->n_objects; i++) {
        struct vkw_bytes bytes = VKW_FIELD(chunk->objects[i]);
        struct vkw_hash name = vkw_hash_of(bytes);
        struct spooled_object *place = vkw_map_put(&filling->places, &name, NULL);
        if (!place)
            return vkw_fail_memory(err);
        if (!vkw_write_all(fileno(filling->spool), bytes.data, bytes.size))
            return vkw_fail_errno(err, "cannot write a temporary file");
        *place = (struct spooled_object){filling->spooled, bytes.size};
        filling->spooled += bytes.size;
    }
    for (size_t i = 0; i < chunk->n_uses; i++) {
        struct vkw_pipeline_key use;
        if (vkw_hash_from(&use.recipe, VKW_FIELD(chunk->uses[i]->recipe)) &&
            vkw_hash_from(&use.profile, VKW_FIELD(chunk->uses[i]->profile)))
            vkw_buffer_append(&filling->uses, &use, sizeof use);
    }
    return filling->uses.failed ? vkw_fail_memory(err) : VKW_OK;
}

static enum vkw_code fetch_recipes(struct cli *cli, struct filling *filling, struct vkw_error *err)
{
    filling->spool = tmpfile();
    if (!filling->spool)
        return vkw_fail_errno(err, "cannot create a temporary file");
    Vkw__Export request = VKW__EXPORT__INIT;
    VKW_TRY(cli_send(cli, CLI_REQUEST(EXPORT_APP, export_app, &request), err));
    for (;;) {
        Vkw__Reply *reply;
        VKW_TRY(cli_receive(cli, &reply, err));
        if (reply->body_case == VKW__REPLY__BODY_CHUNK) {
            VKW_TRY(keep_chunk(filling, reply->chunk, err));
            continue;
        }
        VKW_TRY(cli_expect(reply, VKW__REPLY__BODY_TOTALS, err));
        filling->totals.total = reply->totals->total;
        return VKW_OK;
    }
}

static enum vkw_code load(void *context, const struct vkw_ref *ref, struct vkw_buffer *out,
                          struct vkw_error *err)
{
    const struct filling *filling = context;
    const struct spooled_object *place = vkw_map_get(&filling->places, &ref->name);
    if (!place)
        return vkw_fail(err, VKW_NOT_FOUND, "the daemon left out a %s", vkw_kind_name(ref->kind));
    void *room = vkw_buffer_extend(out, place->size);
    if (!room || !vkw_read_at(fileno(filling->spool), room, place->size, place->offset))
        return vkw_fail_errno(err, "cannot read a temporary file");
    return VKW_OK;
}

static enum vkw_code compile(struct supervisor *supervisor, const struct vkw_pipeline_key *use,
                             struct vkw_error *err)
{
    struct build_request work;
    Vkw__WorkerReply *reply;
    supervisor_tidy(supervisor);
    supervisor->wanted.profile = use->profile;
    VKW_TRY(build_request_make(&work, &use->recipe, VKW__BUILD__MODE__DRIVER_CACHE,
                               &(struct part_source){.load = load, .context = supervisor->context},
                               &supervisor->arena, err));
    return supervisor_call_twice(supervisor, &work.request, &reply, err);
}

static void *run(void *context)
{
    struct filling *filling = context;
    struct supervisor supervisor = {&filling->config, filling->probe, load, filling,
                                    SUPERVISOR_INIT};
    supervisor.wanted.target = filling->device.target.name;
    supervisor.process.keeps_driver_cache = true;
    const struct vkw_pipeline_key *uses = (const void *)filling->uses.data;
    for (size_t at;
         !filling->stopping && (at = filling->next++) < VKW_LENGTH(filling->uses, *uses);) {
        struct vkw_error err;
        enum vkw_code code = compile(&supervisor, &uses[at], &err);
        if (code == VKW_OK)
            continue;
        struct compile_status status = {code == VKW_UNSUPPORTED ? VKW__OUTCOME__UNSUPPORTED
                                                                : VKW__OUTCOME__FAILED};
        vkw_text_copy(status.reason, sizeof status.reason, err.message);
        pthread_mutex_lock(&filling->mutex);
        if (distinct_add(&filling->unready, &uses[at].recipe))
            totals_compile_status(&filling->totals, &status);
        pthread_mutex_unlock(&filling->mutex);
    }
    process_finish(&supervisor.process);
    vkw_arena_finish(&supervisor.arena);
    pthread_mutex_lock(&filling->mutex);
    filling->running--;
    pthread_cond_signal(&filling->ended);
    pthread_mutex_unlock(&filling->mutex);
    return NULL;
}

static int by_profile(const void *a, const void *b)
{
    return memcmp(&((const struct vkw_pipeline_key *)a)->profile,
                  &((const struct vkw_pipeline_key *)b)->profile, VKW_HASH_SIZE);
}

static enum vkw_code compile_all(struct cli *cli, struct filling *filling, struct vkw_error *err)
{
    size_t count = VKW_LENGTH(filling->uses, struct vkw_pipeline_key);
    if (!count)
        return VKW_OK;
    qsort(filling->uses.data, count, sizeof(struct vkw_pipeline_key), by_profile);
    pthread_t threads[THREADS_MAX];
    size_t started = 0;
    enum vkw_code code = VKW_OK;
    pthread_mutex_lock(&filling->mutex);
    while (started < VKW_MIN(VKW_MIN(filling->config.workers, count), THREADS_MAX) &&
           pthread_create(&threads[started], NULL, run, filling) == 0)
        filling->running = ++started;
    while (filling->running) {
        cli_progress(cli, "compile", "", VKW_MIN((size_t)filling->next, count), count);
        vkw_wait_until(&filling->ended, &filling->mutex, vkw_deadline_in_ms(PROGRESS_MS));
        code = cli_check_interrupt(err);
        filling->stopping = code != VKW_OK;
    }
    pthread_mutex_unlock(&filling->mutex);
    for (size_t i = 0; i < started; i++)
        pthread_join(threads[i], NULL);
    cli_progress_end();
    return started ? code : vkw_fail(err, VKW_NO_MEMORY, "cannot start a thread");
}

static enum vkw_code find_device(struct cli *cli, struct filling *filling, struct vkw_error *err)
{
    const char *disabled = getenv("MESA_SHADER_CACHE_DISABLE");
    if (disabled && strchr("1tTyY", *disabled) && *disabled)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "MESA_SHADER_CACHE_DISABLE has switched the driver's cache off");
    filling->config.emulation = (struct vkw_emulation){0}; /* the game's device is the real one */
    VKW_TRY(device_probe_create(&filling->config, NULL, NULL, &filling->probe, err));
    VKW_TRY(device_probe_find(filling->probe, VKW_BYTES(cli->target, cli->target_size),
                              &filling->device, err));
    if (!filling->device.caches)
        return vkw_fail(err, VKW_UNSUPPORTED, "%s: " PRIME_NO_CACHE,
                        filling->device.target.device_name);
    return VKW_OK;
}

enum vkw_code cli_fill_driver_cache(struct cli *cli, const Vkw__Totals **message,
                                    struct vkw_error *err)
{
    VKW_AUTO(filling)
    filling = {
        .places = VKW_MAP(struct vkw_hash, struct spooled_object),
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .ended = PTHREAD_COND_INITIALIZER,
        .unready.may_repeat = true,
    };
    cli_catch_interrupts();
    VKW_TRY(vkw_config_load(&filling.config, NULL, NULL, err));
    VKW_TRY(fetch_recipes(cli, &filling, err));
    VKW_TRY(find_device(cli, &filling, err));
    VKW_TRY(compile_all(cli, &filling, err));
    filling.totals.ready = filling.totals.compiled = filling.totals.total - filling.unready.count;
    vkw_text_copy(
        filling.totals.note, sizeof filling.totals.note,
        "They are in the driver's own cache. Any that were there already count as compiled.");
    *message = totals_message(&filling.totals, &cli->arena);
    return *message ? VKW_OK : vkw_fail_memory(err);
}
