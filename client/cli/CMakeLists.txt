vkw_program(vkwarm
  call.c
  check.c
  config.c
  doctor.c
  driver_cache.c
  export.c
  import.c
  lookup.c
  main.c
  manage.c
  output.c
  prime.c
  progress.c
  run.c
  stats.c
  status.c
  LINK vkw_cli vkw_worker_client vkw_foz vkw_json vkw_tls ${CMAKE_DL_LIBS})
