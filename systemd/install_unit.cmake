# Runs while installing. A unit needs an absolute path, and `cmake --install --prefix` chooses it
# only then.
function(vkw_install_unit template scope bindir)
  get_filename_component(prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
  get_filename_component(bindir "${bindir}" ABSOLUTE BASE_DIR "${prefix}")
  get_filename_component(name "${template}" NAME_WLE)
  string(REPLACE "%" "%%" bindir "${bindir}")
  set(unit "${prefix}/lib/systemd/${scope}/${name}")
  message(STATUS "Installing: $ENV{DESTDIR}${unit}")
  configure_file("${template}" "$ENV{DESTDIR}${unit}" @ONLY NO_SOURCE_PERMISSIONS)
  set(CMAKE_INSTALL_MANIFEST_FILES ${CMAKE_INSTALL_MANIFEST_FILES} "${unit}" PARENT_SCOPE)
endfunction()
