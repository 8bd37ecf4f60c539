vkw_library(test_gpu gpu.c heaps.c LINK vkw_util vkw_vulkan_headers ${VKWARM_LOADER})
vkw_shaders(test_gpu vulkan1.2 fill.comp flat.vert flat.frag idle.rgen sample.comp)
target_sources(test_gpu INTERFACE keep_drivers.c)
