vkw_program(vkwarm
  arguments.c
  call.c
  check.c
  doctor.c
  export.c
  help.c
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
  LINK vkw_foz vkw_json vkw_tls ${CMAKE_DL_LIBS})
