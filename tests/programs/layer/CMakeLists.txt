vkw_program(player player.c LINK test_gpu)

add_library(VkLayer_witness MODULE witness.c)
vkw_guest(VkLayer_witness ${PROJECT_SOURCE_DIR}/client/layer/exports.map)
