add_subdirectory(sample)

# The library, the layer and the fleet server have their rules beside their code.
install(TARGETS vkwarm vkwarmd)
install(TARGETS vkwarm-worker DESTINATION ${CMAKE_INSTALL_BINDIR}/../libexec/vkwarm)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs examples TYPE DOC USE_SOURCE_PERMISSIONS)
install(FILES vkwarmd.conf ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC)
foreach(program vkwarm vkwarmd vkwarm-fleet)
  install(FILES completion.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
          RENAME ${program})
endforeach()

# find_package(vkwarm) and FetchContent give the same target.
add_library(vkwarm::vkwarm ALIAS libvkwarm)
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/vkwarm)
configure_package_config_file(vkwarm-config.cmake.in vkwarm-config.cmake
                              INSTALL_DESTINATION ${package_dir}
                              PATH_VARS CMAKE_INSTALL_LIBDIR CMAKE_INSTALL_INCLUDEDIR)
write_basic_package_version_file(vkwarm-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/vkwarm-config.cmake
              ${CMAKE_CURRENT_BINARY_DIR}/vkwarm-config-version.cmake
        DESTINATION ${package_dir} COMPONENT library)

# Manual pages take their options from the programs themselves, so these must be able to run.
if(NOT CMAKE_CROSSCOMPILING)
  add_custom_command(OUTPUT vkwarm.1 COMMAND vkwarm help --man > vkwarm.1 DEPENDS vkwarm)
  foreach(program vkwarmd vkwarm-fleet)
    add_custom_command(
      OUTPUT ${program}.8
      COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/man/fill.py
              $<TARGET_FILE:${program}> ${PROJECT_VERSION}
              ${CMAKE_CURRENT_SOURCE_DIR}/man/${program}.8.in ${program}.8
      DEPENDS ${program} man/fill.py man/${program}.8.in)
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${program}.8 DESTINATION ${CMAKE_INSTALL_MANDIR}/man8)
  endforeach()
  add_custom_target(vkwarm-manuals ALL DEPENDS vkwarm.1 vkwarmd.8 vkwarm-fleet.8)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/vkwarm.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
endif()

if(PROJECT_SOURCE_DIR STREQUAL CMAKE_SOURCE_DIR)
  set(CPACK_GENERATOR DEB)
  set(CPACK_SET_DESTDIR ON) # so that the units name /usr, and not the staging folder
  set(CPACK_INSTALL_PREFIX /usr)
  set(CPACK_STRIP_FILES ON)
  set(CPACK_PACKAGE_CONTACT "The vkwarm project" CACHE STRING "The .deb's Maintainer")
  set(CPACK_PACKAGE_DESCRIPTION
      "The daemon, command line, Vulkan layer, engine library and fleet server.")
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_SECTION graphics)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "mesa-vulkan-drivers | vulkan-icd, ca-certificates")
  set(CPACK_DEBIAN_PACKAGE_SUGGESTS libvulkan-dev)
  set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
  foreach(file postinst prerm postrm triggers)
    list(APPEND CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_SOURCE_DIR}/debian/${file})
  endforeach()
  include(CPack)
endif()
