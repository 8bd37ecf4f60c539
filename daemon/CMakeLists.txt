pkg_check_modules(UV REQUIRED IMPORTED_TARGET libuv)

add_subdirectory(worker)

# Running workers without a store, as `vkwarm prime --driver-cache` does too.
vkw_library(vkwd_process ../lib/worker_client/device_probe.c ../lib/worker_client/environment.c ../lib/worker_client/build_request.c ../lib/worker_client/process.c
            ../lib/worker_client/supervisor.c ../lib/net/totals.c LINK vkw_config vkw_net vkw_proto_worker vkw_vulkan_headers)
vkw_library(vkwd_core
  jobs/compile.c jobs/count_ready.c jobs/export_cache.c jobs/identifiers.c workers/throttle.c
  workers/pool.c jobs/prime.c jobs/stored_parts.c workers/pool_thread.c
  jobs/proof.c jobs/verify.c
  store/apps.c store/transaction.c store/identifiers.c store/objects.c store/purge.c store/pack_set.c
  store/object_cache.c store/scrub.c store/pack_set_write.c store/store.c store/compile_status.c
  maintenance/budget.c maintenance/reprime_policy.c maintenance/background_prime.c
  LINK vkwd_process vkwd_sync vkw_config vkw_pack vkw_recipe vkw_store vkw_proto_store)
add_subdirectory(sync)

vkw_library(vkwd_server service.c metrics/metrics.c maintenance/repair.c maintenance/maintenance.c
  requests/blobs.c requests/check.c requests/counters.c requests/export.c requests/lookup.c
  requests/manage.c requests/status.c requests/submit.c requests/work.c
  server/admit.c server/call.c server/connection.c server/credentials.c server/dispatch.c
  server/server.c
  LINK vkwd_core vkw_serve vkw_tls PkgConfig::UV PkgConfig::SYSTEMD)
vkw_program(vkwarmd main.c LINK vkwd_server)
add_dependencies(vkwarmd vkwarm-worker)
