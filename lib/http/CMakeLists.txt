pkg_check_modules(CURL REQUIRED IMPORTED_TARGET GLOBAL libcurl>=7.85)
pkg_check_modules(WEBSOCKETS REQUIRED IMPORTED_TARGET GLOBAL libwebsockets>=4.1)

vkw_library(vkw_http_server access_log.c exchange.c headers.c listener.c metrics.c server.c
            LINK vkw_util PkgConfig::WEBSOCKETS)
vkw_library(vkw_http_client client.c LINK vkw_util PkgConfig::CURL)
