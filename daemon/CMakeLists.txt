pkg_check_modules(UV REQUIRED IMPORTED_TARGET libuv)

add_subdirectory(worker)

vkw_library(vkwd_store store/apps.c store/compile_status.c store/identifiers.c store/object_cache.c
  store/objects.c store/pack_set.c store/pack_set_write.c store/purge.c store/scrub.c store/store.c
  store/transaction.c
  LINK vkw_db vkw_net vkw_pack vkw_proto_store vkw_recipe)
vkw_library(vkwd_workers workers/pool.c workers/pool_thread.c workers/throttle.c
  LINK vkwd_store vkw_worker_client)
vkw_library(vkwd_jobs jobs/compile.c jobs/count_ready.c jobs/export_cache.c jobs/identifiers.c
  jobs/prime.c jobs/proof.c jobs/stored_parts.c jobs/verify.c
  LINK vkwd_workers)
vkw_library(vkwd_sync sync/builder.c sync/download.c sync/fleet_session.c sync/head.c
  sync/head_policy.c sync/modules.c
  sync/pull.c sync/pull_blobs.c sync/push.c sync/recover.c sync/report.c sync/run.c sync/state.c
  sync/sync.c
  LINK vkwd_jobs vkw_fleet)
vkw_library(vkwd_maintenance maintenance/background_prime.c maintenance/budget.c
  maintenance/maintenance.c maintenance/repair.c maintenance/reprime_policy.c
  LINK vkwd_sync PkgConfig::SYSTEMD)
vkw_library(vkwd_server metrics/metrics.c requests/blobs.c requests/check.c requests/counters.c
  requests/export.c requests/lookup.c requests/manage.c requests/status.c requests/submit.c
  requests/work.c server/admit.c server/call.c server/connection.c server/credentials.c
  server/dispatch.c server/server.c service.c
  LINK vkwd_maintenance vkw_http_server vkw_tls PkgConfig::UV)
vkw_program(vkwarmd main.c LINK vkwd_server)
add_dependencies(vkwarmd vkwarm-worker)
