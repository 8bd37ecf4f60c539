#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "daemon/maintenance/background_prime.h"
#include "daemon/maintenance/budget.h"
#include "daemon/maintenance/maintenance.h"
#include "daemon/metrics/metrics.h"
#include "daemon/server/server.h"
#include "daemon/service.h"
#include "daemon/store/retired.h"
#include "daemon/sync/sync.h"
#include "daemon/workers/pool.h"
#include "lib/util/log.h"

static void on_store_changed(void *context)
{
    maintenance_notice_store(((struct daemon *)context)->maintenance);
}

static void on_packs_changed(void *context)
{
    server_notice_packs(((struct daemon *)context)->server);
}

static void on_blobs_lost(void *context, struct pack_set *set)
{
    struct daemon *daemon = context;
    background_prime_request(daemon->background_prime, set, REPRIME_LOST_BLOBS);
    if (daemon->sync)
        sync_notice_loss(daemon->sync, set);
}

static void on_sync_ended(void *context, bool fetched)
{
    background_prime_request_all(((struct daemon *)context)->background_prime,
                                 fetched ? REPRIME_SYNCED : REPRIME_SYNC_FAILED);
}

static enum vkw_code fetch_module(void *context, struct app *app, const struct vkw_hash *module,
                                  struct vkw_error *err)
{
    return sync_fetch_module(((struct daemon *)context)->sync, app, module, err);
}

static enum vkw_code on_reserve(void *context, struct app *app, uint64_t bytes,
                                struct vkw_error *err)
{
    return budget_reserve(((struct daemon *)context)->budget, app, bytes, err);
}

static enum vkw_code on_recipes(void *context, struct app *app, uint64_t bytes,
                                struct vkw_error *err)
{
    return budget_admit_recipes(((struct daemon *)context)->budget, app, bytes, err);
}

static void on_targets_changed(void *context)
{
    struct daemon *daemon = context;
    maintenance_notice_targets(daemon->maintenance);
    if (daemon->sync)
        sync_notice_targets(daemon->sync);
}

/* Parts that only take notices come first, then those that run threads and give them. */
static enum vkw_code start_parts(struct daemon *daemon, struct vkw_error *err)
{
    const struct store_events events = {on_store_changed, on_packs_changed, on_blobs_lost,
                                        on_reserve,       daemon,           on_recipes};
    const struct vkw_config *config = &daemon->config;
    VKW_TRY(maintenance_create(&daemon->maintenance, err));
    VKW_TRY(background_prime_create(&daemon->background_prime, err));
    VKW_TRY(device_probe_create(config, on_targets_changed, daemon, &daemon->probe, err));
    VKW_TRY(store_open(config->state_dir, &events, &daemon->store, err));
    struct store *store = daemon->store;
    store_set_retire_after(store, config->retire_after);
    struct device_probe *probe = daemon->probe;
    VKW_TRY(budget_create(config, store, probe, &daemon->budget, err));
    VKW_TRY(server_listen(daemon->server, err));
    const struct pool_setup for_pool = {config, store, probe, fetch_module, daemon};
    VKW_TRY(pool_create(&for_pool, &daemon->pool, err));
    const struct sync_setup for_sync = {config, store, probe, daemon->pool, on_sync_ended, daemon};
    VKW_TRY(sync_create(&for_sync, &daemon->sync, err));
    VKW_TRY(metrics_start(daemon, err));
    const struct maintenance_setup for_maintenance = {
        store, probe, daemon->pool, daemon->sync, daemon->budget, daemon->background_prime};
    VKW_TRY(maintenance_start(daemon->maintenance, &for_maintenance, err));
    return background_prime_start(daemon->background_prime, daemon->pool, probe, daemon->sync, err);
}

static void finish_parts(struct daemon *daemon)
{
    metrics_stop(daemon);
    if (daemon->maintenance)
        maintenance_stop(daemon->maintenance);
    if (daemon->background_prime)
        background_prime_stop(daemon->background_prime);
    if (daemon->sync)
        sync_stop(daemon->sync);
    pool_destroy(daemon->pool);
    if (daemon->store)
        maintenance_flush_all(daemon->store);
    if (daemon->sync)
        sync_destroy(daemon->sync);
    store_close(daemon->store);
    device_probe_destroy(daemon->probe);
    budget_destroy(daemon->budget);
    background_prime_destroy(daemon->background_prime);
    maintenance_destroy(daemon->maintenance);
    server_destroy(daemon->server);
}

static enum vkw_code serve(struct service *service, struct vkw_error *err)
{
    struct daemon *daemon = service->daemon;
    uv_loop_t loop;
    if (uv_loop_init(&loop) != 0)
        return vkw_fail(err, VKW_IO, "cannot create the event loop");
    enum vkw_code code = server_create(daemon, &loop, &daemon->server, err);
    if (code == VKW_OK && (code = start_parts(daemon, err)))
        server_stop(daemon->server);
    if (code == VKW_OK)
        service_start(service, &loop);
    uv_run(&loop, UV_RUN_DEFAULT);
    finish_parts(daemon);
    uv_loop_close(&loop);
    return code;
}

static void prepare_process(void)
{
    vkw_log_init("vkwarmd");
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    /* The database holds secrets, and makes its own files. */
    umask(077);
    /* Threads come and go, and each arena would keep the memory of its busiest moment. */
    mallopt(M_ARENA_MAX, 4);
    /* Left to adapt, these let each arena keep up to 64 MiB that malloc_trim does not reach. */
    mallopt(M_MMAP_THRESHOLD, 16 * (int)VKW_MIB);
    mallopt(M_TRIM_THRESHOLD, 8 * (int)VKW_MIB);
    setenv("UV_THREADPOOL_SIZE", "8", 0);
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

static const struct vkw_command command = {
    .name = "",
    .usage = "[OPTION]...",
    .summary = "Keep recipes and compiled pipelines, and run the workers that compile them",
    .details = "It stays in the foreground, and logs to standard error. SIGTERM stops it, and\n"
               "SIGHUP reloads its settings. Each option is also a line of the file\n"
               "(\"workers = 4\") and a variable (VKWARM_WORKERS=4).",
    .examples = "vkwarmd\n"
                "vkwarmd --state-dir ./state --listen unix:./socket --workers 2\n"
                "vkwarmd --no-compile --disk-budget 4G",
    .takes = UINT64_MAX,
    .options = {{"config", "FILE", "Read this, not the user's or the system's vkwarmd.conf"}},
};

static struct vkw_program program = {
    .name = "vkwarmd",
    .summary = "Keep Vulkan pipelines compiled for this machine's drivers",
    .exit_status = "0 when stopped, 1 for a failure, 2 for wrong usage or a wrong setting.",
    .quote = "\"",
    .manual_section = 8,
    .manual_end = ".SH FILES\n"
                  ".TP\n.IR ~/.config/vkwarm/vkwarmd.conf \", \" /etc/vkwarm/vkwarmd.conf\n"
                  "Settings. The first that exists is read.\n"
                  ".TP\n.IR ~/.local/state/vkwarm \", \" /var/lib/vkwarm\n"
                  "The store of a user's daemon, and of the system's.\n"
                  ".TP\n.IR $XDG_RUNTIME_DIR/vkwarm/socket \", \" /run/vkwarm/socket\n"
                  "Their sockets.\n"
                  ".SH SEE ALSO\n.BR vkwarm (1),\n.BR vkwarm\\-fleet (8)",
    .commands = (const struct vkw_command *const[]){&command, NULL},
};

int main(int argc, char **argv)
{
    prepare_process();
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_arguments) arguments = {0};
    struct vkw_error err;
    if (!(program.shared = vkw_config_options(&arena)))
        return 1;
    if (vkw_arguments_parse(&arguments, &program, argc, argv, &err)) {
        vkw_log(VKW_LOG_ERROR, "%s", err.message);
        vkw_print_usage(&arguments);
        return VKW_EXIT_USAGE;
    }
    const char *file = vkw_argument(&arguments, "config");
    for (bool again = !arguments.answered; again;) {
        struct daemon daemon = {0};
        struct service service = {&daemon, .arguments = &arguments};
        int status = vkw_config_load(&daemon.config, file, &arguments, &err) ? VKW_EXIT_USAGE : 0;
        vkw_log_set_level(daemon.config.verbose ? VKW_LOG_DEBUG : VKW_LOG_INFO);
        if (status == 0 && serve(&service, &err))
            status = 1;
        vkw_config_finish(&daemon.config);
        if (status) {
            vkw_log(VKW_LOG_ERROR, "%s", err.message);
            return status;
        }
        again = service.restart;
    }
    return 0;
}
