pkg_check_modules(WEBSOCKETS REQUIRED IMPORTED_TARGET GLOBAL libwebsockets>=4.1)

vkw_library(vkw_serve server.c metrics.c LINK vkw_util PkgConfig::WEBSOCKETS)
