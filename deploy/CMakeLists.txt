add_subdirectory(sample)

# The library, the layer, the worker and the fleet server have their rules beside their code.
install(TARGETS vkwarm vkwarmd)
install(SCRIPT install_docs.cmake)
install(CODE "vkw_install_docs([[${PROJECT_SOURCE_DIR}]] [[${CMAKE_INSTALL_DOCDIR}]])")
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC)
set(component_of_vkwarm daemon)
set(component_of_vkwarmd daemon)
set(component_of_vkwarm-fleet fleet)
foreach(program vkwarm vkwarmd vkwarm-fleet)
  install(FILES completion/vkwarm.bash RENAME ${program} COMPONENT ${component_of_${program}}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
  install(FILES completion/vkwarm.fish RENAME ${program}.fish COMPONENT ${component_of_${program}}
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
        DESTINATION ${package_dir} COMPONENT development)

# Manual pages take their options from the programs themselves, so these must be able to run.
if(NOT CMAKE_CROSSCOMPILING)
  foreach(page vkwarm.1 vkwarmd.8 vkwarm-fleet.8)
    string(REGEX MATCH "(.*)\\.(.)" _ ${page})
    add_custom_command(OUTPUT ${page} COMMAND ${CMAKE_MATCH_1} --man > ${page}
                       DEPENDS ${CMAKE_MATCH_1})
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page} COMPONENT ${component_of_${CMAKE_MATCH_1}}
            DESTINATION ${CMAKE_INSTALL_MANDIR}/man${CMAKE_MATCH_2})
  endforeach()
  add_custom_target(vkwarm-manuals ALL DEPENDS vkwarm.1 vkwarmd.8 vkwarm-fleet.8)
endif()

if(PROJECT_SOURCE_DIR STREQUAL CMAKE_SOURCE_DIR)
  # An earlier build's files would make CMake keep this name for CPack.
  file(REMOVE ${PROJECT_BINARY_DIR}/CPackConfig.cmake ${PROJECT_BINARY_DIR}/CPackSourceConfig.cmake)
  add_custom_target(package COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/debian/build ${PROJECT_BINARY_DIR}
                    VERBATIM)
  add_dependencies(package vkwarm vkwarmd vkwarm-fleet vkwarm-manuals VkLayer_vkwarm libvkwarm)
endif()
