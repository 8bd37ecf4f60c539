vkw_library(vkw_client_core connection.c create_info.c device_cache.c encoded_object.c fork_mutex.c
  handle_map.c pack_cache.c record/recorder.c record/recorder_thread.c record/spool.c
  record/submit.c
  LINK vkw_recipe vkw_pack vkw_net)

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
