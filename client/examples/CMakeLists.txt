add_executable(vkwarm-example speculative.c)
target_link_libraries(vkwarm-example PRIVATE libvkwarm ${VKWARM_LOADER})
