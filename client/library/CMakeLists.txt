add_library(libvkwarm SHARED client.c create.c modules.c prefetch.c recipes.c)
set_target_properties(libvkwarm PROPERTIES OUTPUT_NAME vkwarm VERSION ${PROJECT_VERSION} SOVERSION 0)
target_include_directories(libvkwarm PUBLIC ${PROJECT_SOURCE_DIR}/client/include)
target_link_libraries(libvkwarm PUBLIC vkw_vulkan_headers PRIVATE vkw_tls)
vkw_guest(libvkwarm ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(vkwarm.pc.in vkwarm.pc @ONLY)
install(TARGETS libvkwarm LIBRARY COMPONENT library NAMELINK_COMPONENT development)
install(FILES ../include/vkwarm.h TYPE INCLUDE COMPONENT development)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/vkwarm.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig
        COMPONENT development)
