pkg_check_modules(UV REQUIRED IMPORTED_TARGET libuv)

add_subdirectory(worker)

vkw_sources(files store)
vkw_library(vkwd_store ${files} LINK vkw_db vkw_net vkw_pack vkw_proto_store vkw_recipe)
vkw_sources(files workers)
vkw_library(vkwd_workers ${files} LINK vkwd_store vkw_worker_client)
vkw_sources(files jobs)
vkw_library(vkwd_jobs ${files} LINK vkwd_workers)
vkw_sources(files sync)
vkw_library(vkwd_sync ${files} LINK vkwd_jobs vkw_fleet)
vkw_sources(files maintenance)
vkw_library(vkwd_maintenance ${files} LINK vkwd_sync PkgConfig::SYSTEMD)
vkw_sources(files metrics requests server)
vkw_library(vkwd_server service.c ${files}
            LINK vkwd_maintenance vkw_http_server vkw_tls PkgConfig::UV)
vkw_program(vkwarmd main.c LINK vkwd_server)
add_dependencies(vkwarmd vkwarm-worker)
