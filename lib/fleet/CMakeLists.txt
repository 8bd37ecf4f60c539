vkw_library(vkw_fleet bundle.c metadata.c root.c invite.c fetch.c
            LINK vkw_crypto vkw_object vkw_json vkw_proto_fleet vkw_http_client)
