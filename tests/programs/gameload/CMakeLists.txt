vkw_program(gameload gameload.c scene.c LINK vkw_vulkan_headers ${VKWARM_LOADER})
