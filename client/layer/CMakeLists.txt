add_library(VkLayer_vkwarm MODULE caches.c device.c dispatch.c instance.c objects.c pipelines.c)
vkw_guest(VkLayer_vkwarm ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

# The manifest names the library by a relative path, so that a tree works wherever it is put.
set(manifests vulkan/implicit_layer.d)
set(lib_from_manifest ../../../lib)
configure_file(manifest.json.in ${PROJECT_BINARY_DIR}/share/${manifests}/vkwarm.json @ONLY)
file(RELATIVE_PATH lib_from_manifest ${CMAKE_INSTALL_FULL_DATADIR}/${manifests}
     ${CMAKE_INSTALL_FULL_LIBDIR})
configure_file(manifest.json.in vkwarm.json @ONLY)
install(TARGETS VkLayer_vkwarm LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT layer)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/vkwarm.json
        DESTINATION ${CMAKE_INSTALL_DATADIR}/${manifests} COMPONENT layer)
