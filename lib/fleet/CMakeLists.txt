pkg_check_modules(CURL REQUIRED IMPORTED_TARGET GLOBAL libcurl>=7.85)

vkw_library(vkw_fleet bundle.c metadata.c ../http/client.c invite.c fetch.c
            LINK vkw_trust vkw_object vkw_json vkw_proto_fleet PkgConfig::CURL)
