# systemd looks in lib, whatever the folder for libraries is.
install(FILES system/vkwarmd.socket vkwarm-nvidia.service DESTINATION lib/systemd/system)
install(FILES user/vkwarmd.socket vkwarm-nvidia.service DESTINATION lib/systemd/user)
foreach(kind sysusers tmpfiles)
  install(FILES system/vkwarm.${kind} DESTINATION lib/${kind}.d RENAME vkwarm.conf)
  install(FILES system/vkwarm-fleet.${kind} DESTINATION lib/${kind}.d RENAME vkwarm-fleet.conf
          COMPONENT fleet)
endforeach()

function(vkw_unit scope name component)
  install(SCRIPT install_unit.cmake COMPONENT ${component})
  install(CODE "vkw_install_unit([[${CMAKE_CURRENT_SOURCE_DIR}/${scope}/${name}.in]] ${scope}
                                 [[${CMAKE_INSTALL_BINDIR}]])" COMPONENT ${component})
endfunction()
vkw_unit(system vkwarmd.service daemon)
vkw_unit(user vkwarmd.service daemon)
vkw_unit(system vkwarm-fleet.service fleet)
