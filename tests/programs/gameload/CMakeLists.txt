vkw_program(gameload gameload.c scene.c ../gpu/keep_drivers.c
            LINK vkw_vulkan_headers ${VKWARM_LOADER})
