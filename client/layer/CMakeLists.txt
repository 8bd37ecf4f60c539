vkw_sources(files .)
add_library(VkLayer_vkwarm MODULE ${files})
vkw_guest(VkLayer_vkwarm ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
target_link_options(VkLayer_vkwarm PRIVATE -Wl,-soname,libVkLayer_vkwarm.so) # for packaging

# The loader takes only the first manifest of each name, whatever its architecture.
set(layer_name VK_LAYER_VKWARM_cache)
set(manifest vkwarm.json)
math(EXPR bits "8 * ${CMAKE_SIZEOF_VOID_P}")
if(VKWARM_32_BIT)
  string(APPEND layer_name _${VKWARM_32_BIT})
  set(manifest vkwarm.${VKWARM_32_BIT}.json)
endif()

# The manifest names the library by a relative path, so that a tree works wherever it is put.
set(manifests vulkan/implicit_layer.d)
set(lib_from_manifest ../../../lib)
configure_file(manifest.json.in ${PROJECT_BINARY_DIR}/share/${manifests}/${manifest} @ONLY)
file(RELATIVE_PATH lib_from_manifest ${CMAKE_INSTALL_FULL_DATADIR}/${manifests}
     ${CMAKE_INSTALL_FULL_LIBDIR})
configure_file(manifest.json.in ${manifest} @ONLY)
install(TARGETS VkLayer_vkwarm LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT layer)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${manifest}
        DESTINATION ${CMAKE_INSTALL_DATADIR}/${manifests} COMPONENT layer)
