# Where things are installed. Each architecture's libraries have a folder of their own, under any
# prefix, so that a 32-bit build can be installed over a 64-bit one.
include(GNUInstallDirs)
option(VKWARM_MULTIARCH "Install libraries in lib/TRIPLET, where the system does" ON)
if(VKWARM_MULTIARCH AND CMAKE_LIBRARY_ARCHITECTURE AND CMAKE_INSTALL_LIBDIR STREQUAL "lib")
  set(CMAKE_INSTALL_LIBDIR lib/${CMAKE_LIBRARY_ARCHITECTURE})
  GNUInstallDirs_get_absolute_install_dir(CMAKE_INSTALL_FULL_LIBDIR CMAKE_INSTALL_LIBDIR LIBDIR)
endif()

# deploy/debian/build makes packages of the components.
set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME daemon)

# What the 32-bit build beside a 64-bit one adds to the names of its layer, manifest and worker.
if(VKWARM_CLIENT_ONLY AND CMAKE_SIZEOF_VOID_P EQUAL 4)
  string(REGEX REPLACE "^(i.86|x86_64)$" i386 VKWARM_32_BIT ${CMAKE_SYSTEM_PROCESSOR})
endif()
