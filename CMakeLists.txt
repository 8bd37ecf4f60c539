cmake_minimum_required(VERSION 3.20...3.31)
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

add_subdirectory(proto)
foreach(subject util recipe pack net db foz crypto http fleet cli config worker_client)
  add_subdirectory(lib/${subject})
endforeach()
foreach(folder client daemon fleet systemd deploy)
  add_subdirectory(${folder})
endforeach()

if(VKWARM_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
