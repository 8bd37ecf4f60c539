vkw_library(bench_common common.c LINK vkw_foz vkw_net)

vkw_program(bench_game game.c LINK bench_common vkwd_device_caps)
vkw_program(bench_lookups lookups.c load.c LINK bench_common vkw_client_core)
target_link_options(bench_lookups PRIVATE -Wl,--wrap=vkw_read_at)
vkw_program(bench_publish publish.c LINK bench_common vkw_fleet)
vkw_program(bench_vary vary.c LINK bench_common)

# All that tests/bench/run starts.
add_custom_target(bench)
add_dependencies(bench bench_game bench_lookups bench_publish bench_vary vkwarm-fleet vkwarmd
                 vkwarm VkLayer_vkwarm gameload i915_shim)
