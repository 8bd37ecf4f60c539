vkw_program(vkwarm
  arguments.c
  call.c
  help.c
  main.c
  progress.c
  status.c
  LINK vkw_json vkw_tls)
