pkg_check_modules(CURL REQUIRED IMPORTED_TARGET GLOBAL libcurl>=7.85)

vkw_library(vkw_fleet bundle.c document.c http.c invite.c site.c
            LINK vkw_trust vkw_object vkw_json vkw_proto_fleet PkgConfig::CURL)
