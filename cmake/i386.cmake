# A toolchain file for the 32-bit layer, library and worker on x86-64. deploy/build-i386 uses it.
set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR i686)
set(VKWARM_CLIENT_ONLY ON CACHE BOOL "")

find_program(CMAKE_C_COMPILER NAMES i686-linux-gnu-gcc cc)
# Not the x87's arithmetic, which rounds otherwise than the daemon's.
set(CMAKE_C_FLAGS_INIT "-m32 -msse2 -mfpmath=sse -Wno-psabi")

# On Debian the libraries are unpacked in a folder. Elsewhere they are the system's.
list(APPEND CMAKE_TRY_COMPILE_PLATFORM_VARIABLES VKWARM_I386_ROOT)
if(VKWARM_I386_ROOT)
  set(CMAKE_INSTALL_LIBDIR lib/i386-linux-gnu CACHE PATH "")
  set(CMAKE_LIBRARY_PATH ${VKWARM_I386_ROOT}/usr/lib/i386-linux-gnu)
  set(CMAKE_C_STANDARD_INCLUDE_DIRECTORIES ${VKWARM_I386_ROOT}/usr/include/i386-linux-gnu
                                           ${VKWARM_I386_ROOT}/usr/include)
  set(CMAKE_SKIP_RPATH ON)
else()
  set(CMAKE_INSTALL_LIBDIR lib32 CACHE PATH "")
endif()
