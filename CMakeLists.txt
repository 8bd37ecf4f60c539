cmake_minimum_required(VERSION 3.20)
project(vkwarm VERSION 0.1.0 DESCRIPTION "A networked shader cache for Vulkan" LANGUAGES C)

option(VKWARM_TESTS "Build the tests and benchmarks" OFF)
option(VKWARM_WERROR "Treat compiler warnings as errors" OFF)
set(VKWARM_SANITIZE "" CACHE STRING "Sanitizers, as for -fsanitize=")

if(NOT CMAKE_BUILD_TYPE AND PROJECT_SOURCE_DIR STREQUAL CMAKE_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()

include(GNUInstallDirs)
include(cmake/Compiler.cmake)
include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)

foreach(folder proto lib/util lib/recipe lib/pack lib/net lib/store lib/foz lib/trust lib/fleet lib/config
        lib/serve client daemon fleet systemd deploy)
  if(EXISTS ${PROJECT_SOURCE_DIR}/${folder}/CMakeLists.txt)
    add_subdirectory(${folder})
  endif()
endforeach()

if(VKWARM_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
