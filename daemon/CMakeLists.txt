pkg_check_modules(UV REQUIRED IMPORTED_TARGET libuv)

add_subdirectory(worker)

# Running workers without a store, as `vkwarm prime --driver-cache` does too.
vkw_library(vkwd_process ../lib/worker_client/device_probe.c ../lib/worker_client/environment.c ../lib/worker_client/build_request.c ../lib/worker_client/process.c
            ../lib/worker_client/supervisor.c ../lib/net/totals.c LINK vkw_config vkw_net vkw_proto_worker vkw_vulkan_headers)
vkw_library(vkwd_core
  compile/compile.c compile/census.c compile/merge.c compile/naming.c compile/pace.c
  compile/pool.c compile/prime.c compile/stored_parts.c compile/slot.c
  compile/proof.c compile/verify.c
  store/apps.c store/intake.c store/names.c store/objects.c store/purge.c store/shelf.c
  store/parts.c store/scrub.c store/shelf_write.c store/store.c store/verdicts.c
  upkeep/budget.c upkeep/reprime_policy.c upkeep/sweeper.c
  LINK vkwd_process vkwd_sync vkw_config vkw_pack vkw_recipe vkw_store vkw_proto_store)
add_subdirectory(sync)

vkw_library(vkwd_server service.c metrics/metrics.c upkeep/heal.c upkeep/upkeep.c
  requests/blobs.c requests/check.c requests/counters.c requests/export.c requests/lookup.c
  requests/manage.c requests/status.c requests/submit.c requests/work.c
  server/admit.c server/call.c server/connection.c server/credentials.c server/dispatch.c
  server/server.c
  LINK vkwd_core vkw_serve vkw_tls PkgConfig::UV PkgConfig::SYSTEMD)
vkw_program(vkwarmd main.c LINK vkwd_server)
add_dependencies(vkwarmd vkwarm-worker)
