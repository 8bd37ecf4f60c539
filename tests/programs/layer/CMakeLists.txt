# It also runs on systems that have none of our libraries.
add_executable(player player.c)
target_link_libraries(player PRIVATE test_gpu vkw_util vkw_static_deps)

add_library(VkLayer_witness MODULE witness.c)
vkw_guest(VkLayer_witness ${PROJECT_SOURCE_DIR}/client/layer/exports.map)
