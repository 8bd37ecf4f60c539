vkw_sources(files . record)
vkw_library(vkw_client_core ${files} LINK vkw_recipe vkw_pack vkw_net)

# vkw_guest(NAME EXPORTS): makes a shared object fit for other people's processes. It is never
# unloaded, because its thread may outlive the last device.
function(vkw_guest name exports)
  target_link_libraries(${name} PRIVATE vkw_client_core vkw_static_deps)
  target_link_options(${name} PRIVATE -Wl,--version-script=${exports} -Wl,-z,nodelete)
  if(NOT VKWARM_SANITIZE)
    target_link_options(${name} PRIVATE -Wl,--no-undefined)
  endif()
  set_property(TARGET ${name} APPEND PROPERTY LINK_DEPENDS ${exports})
endfunction()
