add_subdirectory(sample)

# The library, the layer and the fleet server have their rules beside their code.
install(TARGETS vkwarm vkwarmd)
install(TARGETS vkwarm-worker DESTINATION ${CMAKE_INSTALL_BINDIR}/../libexec/vkwarm)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs examples TYPE DOC USE_SOURCE_PERMISSIONS)
install(FILES vkwarmd.conf ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC)
foreach(program vkwarm vkwarmd vkwarm-fleet)
  install(FILES completion/vkwarm.bash RENAME ${program}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
  install(FILES completion/vkwarm.fish RENAME ${program}.fish
          DESTINATION ${CMAKE_INSTALL_DATADIR}/fish/vendor_completions.d)
endforeach()
install(FILES completion/vkwarm.zsh RENAME _vkwarm
        DESTINATION ${CMAKE_INSTALL_DATADIR}/zsh/vendor-completions)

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
  foreach(page vkwarm.1 vkwarmd.8 vkwarm-fleet.8)
    string(REGEX MATCH "(.*)\\.(.)" _ ${page})
    add_custom_command(OUTPUT ${page} COMMAND ${CMAKE_MATCH_1} --man > ${page}
                       DEPENDS ${CMAKE_MATCH_1})
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page}
            DESTINATION ${CMAKE_INSTALL_MANDIR}/man${CMAKE_MATCH_2})
  endforeach()
  add_custom_target(vkwarm-manuals ALL DEPENDS vkwarm.1 vkwarmd.8 vkwarm-fleet.8)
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
