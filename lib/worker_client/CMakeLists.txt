vkw_library(vkw_worker_client build_request.c device_probe.c environment.c process.c supervisor.c
  LINK vkw_config vkw_net vkw_proto_worker vkw_vulkan_headers)
