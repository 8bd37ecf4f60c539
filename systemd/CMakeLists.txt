# systemd looks in lib, whatever the folder for libraries is.
install(FILES system/vkwarmd.socket vkwarm-nvidia.service DESTINATION lib/systemd/system)
install(FILES user/vkwarmd.socket vkwarm-nvidia.service DESTINATION lib/systemd/user)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME vkwarm.conf)
install(FILES tmpfiles.conf DESTINATION lib/tmpfiles.d RENAME vkwarm.conf)

install(SCRIPT install_unit.cmake)
foreach(unit system/vkwarmd.service system/vkwarm-fleet.service user/vkwarmd.service)
  get_filename_component(scope ${unit} DIRECTORY)
  install(CODE "vkw_install_unit([[${CMAKE_CURRENT_SOURCE_DIR}/${unit}.in]] ${scope}
                                 [[${CMAKE_INSTALL_BINDIR}]])")
endforeach()
