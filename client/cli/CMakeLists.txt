vkw_sources(files .)
vkw_program(vkwarm ${files} LINK vkw_cli vkw_client_core vkw_worker_client vkw_foz vkw_steam vkw_json vkw_tls ${CMAKE_DL_LIBS})
