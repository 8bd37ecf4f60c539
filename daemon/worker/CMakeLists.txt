find_library(VKWARM_STATIC_seccomp NAMES libseccomp.a seccomp REQUIRED)

vkw_library(vkwd_sandbox sandbox.c sandbox_landlock.c refusals.c
            LINK vkw_util vkw_proto_worker ${VKWARM_STATIC_seccomp})
vkw_library(vkwd_device_caps device_features.c device_caps.c LINK vkw_recipe ${VKWARM_LOADER})
# It needs only libc and the loader, so that a driver gets the libraries that it was built for.
add_executable(vkwarm-worker create_pipeline.c device.c kept.c main.c priority.c probe.c proof.c
               sampler.c support.c support_module.c)
target_link_libraries(vkwarm-worker PRIVATE vkwd_sandbox vkwd_device_caps vkw_net vkw_static_deps)
vkw_shaders(vkwarm-worker vulkan1.0 anchor.comp proof.comp)
if(VKWARM_32_BIT)
  set_target_properties(vkwarm-worker PROPERTIES SUFFIX -${VKWARM_32_BIT})
endif()
cmake_path(SET folder NORMALIZE ${CMAKE_INSTALL_BINDIR}/../libexec/vkwarm)
install(TARGETS vkwarm-worker DESTINATION ${folder} COMPONENT worker)
