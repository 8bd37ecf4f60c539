#include "daemon/service.h"

#include <systemd/sd-daemon.h>

#include "daemon/server/server.h"
#include "daemon/store/store.h"
#include "lib/util/clock.h"
#include "lib/util/log.h"
#include "lib/worker_client/device_probe.h"

static void stop(struct service *service)
{
    server_stop(service->daemon->server);
    uv_close((uv_handle_t *)&service->watchdog, NULL);
    for (size_t i = 0; i < VKW_COUNT(service->signals); i++)
        uv_close((uv_handle_t *)&service->signals[i], NULL);
}

/* Every part reads the settings without a lock, so new ones mean building the parts again, in this
 * process. Clients reconnect, as they do after any restart. */
static void reload(struct service *service)
{
    sd_notifyf(0, "RELOADING=1\nMONOTONIC_USEC=%ju", (uintmax_t)vkw_now_us());
    VKW_AUTO(vkw_config) config;
    struct vkw_error err;
    if (vkw_config_load(&config, vkw_argument(service->arguments, "config"), service->arguments,
                        &err))
        vkw_log(VKW_LOG_ERROR, "keeping the settings in force: %s", err.message);
    else
        service->restart = !vkw_settings_equal(&service->daemon->config.settings, &config.settings);
    bool replaced = store_folder_state(service->daemon->store) == STORE_FOLDER_REPLACED;
    service->restart |= replaced;
    if (service->restart) {
        if (replaced)
            vkw_log(VKW_LOG_WARNING, "the state folder is gone; starting again with a new one");
        else
            vkw_log(VKW_LOG_INFO, "reloading with new settings");
        stop(service);
    } else {
        device_probe_invalidate(service->daemon->probe);
        sd_notify(0, "READY=1");
    }
}

static void on_signal(uv_signal_t *handle, int number)
{
    if (number == SIGHUP) {
        reload(handle->data);
    } else {
        sd_notify(0, "STOPPING=1");
        stop(handle->data);
    }
}

static void on_watchdog(uv_timer_t *timer)
{
    (void)timer;
    sd_notify(0, "WATCHDOG=1");
}

void service_start(struct service *service, uv_loop_t *loop)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP};
    for (size_t i = 0; i < VKW_COUNT(numbers); i++) {
        uv_signal_init(loop, &service->signals[i]);
        service->signals[i].data = service;
        uv_signal_start(&service->signals[i], on_signal, numbers[i]);
    }
    uint64_t watchdog_us;
    uv_timer_init(loop, &service->watchdog);
    if (sd_watchdog_enabled(0, &watchdog_us) > 0)
        uv_timer_start(&service->watchdog, on_watchdog, 0, VKW_MAX(watchdog_us / 2000, 1));
    sd_notify(0, "READY=1\nSTATUS=Looking for devices");
}
