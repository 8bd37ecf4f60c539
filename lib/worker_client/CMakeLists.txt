vkw_sources(files .)
vkw_library(vkw_worker_client ${files} LINK vkw_config vkw_net vkw_recipe vkw_proto_worker vkw_vulkan_headers)
