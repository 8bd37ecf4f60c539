# Libraries that more than one folder uses. deploy/setup installs them all.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(Python3 3.9 REQUIRED COMPONENTS Interpreter)
find_program(VKWARM_PROTOC protoc-c REQUIRED)
find_program(VKWARM_GLSLANG glslangValidator REQUIRED)

pkg_check_modules(JSON REQUIRED IMPORTED_TARGET json-c)
pkg_check_modules(OPENSSL REQUIRED IMPORTED_TARGET openssl)
pkg_check_modules(PROTOBUF REQUIRED IMPORTED_TARGET libprotobuf-c)
pkg_check_modules(ROCKSDB REQUIRED IMPORTED_TARGET rocksdb)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)
find_library(VKWARM_LOADER vulkan REQUIRED)

# RocksDB's pkg-config file carries C++ compiler flags.
set_property(TARGET PkgConfig::ROCKSDB PROPERTY INTERFACE_COMPILE_OPTIONS "")

# The newer Vulkan-Headers that deploy/setup unpacks win over the system's.
set(VKWARM_VULKAN_PREFIX "" CACHE PATH "Prefix with include/vulkan and share/vulkan/registry")
set(deps ${PROJECT_SOURCE_DIR}/.deps)
if(DEFINED ENV{VKWARM_DEPS})
  set(deps $ENV{VKWARM_DEPS})
endif()
set(VKWARM_DEPS ${deps} CACHE PATH "Where deploy/setup unpacks")
find_path(vulkan_prefix share/vulkan/registry/vk.xml NO_CACHE NO_DEFAULT_PATH REQUIRED
          PATHS ${VKWARM_VULKAN_PREFIX} ${VKWARM_DEPS}/vulkan/usr $ENV{VULKAN_SDK} /usr/local /usr)
set(VKWARM_VK_XML ${vulkan_prefix}/share/vulkan/registry/vk.xml)
message(STATUS "Vulkan registry: ${VKWARM_VK_XML}")
add_library(vkw_vulkan_headers INTERFACE)
target_include_directories(vkw_vulkan_headers SYSTEM INTERFACE ${vulkan_prefix}/include)

# The code under lib/ leaves zstd, protobuf-c and OpenSSL to whoever links it. Programs take the
# shared libraries. What is loaded into other people's processes takes static ones and hides them.
add_library(vkw_shared_deps INTERFACE)
target_link_libraries(vkw_shared_deps INTERFACE PkgConfig::ZSTD PkgConfig::PROTOBUF
                      PkgConfig::OPENSSL)
add_library(vkw_static_deps INTERFACE)
# Each comes before those that it uses: libcrypto may be built with zstd and zlib.
foreach(name protobuf-c ssl crypto zstd z)
  find_library(VKWARM_STATIC_${name} lib${name}.a REQUIRED)
  target_link_libraries(vkw_static_deps INTERFACE ${VKWARM_STATIC_${name}})
endforeach()
target_link_options(vkw_static_deps INTERFACE -Wl,--exclude-libs,ALL)
