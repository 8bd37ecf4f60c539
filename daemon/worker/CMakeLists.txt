pkg_check_modules(SECCOMP REQUIRED IMPORTED_TARGET libseccomp)

vkw_library(vkwd_sandbox sandbox.c sandbox_landlock.c refusals.c
            LINK vkw_util vkw_proto_worker PkgConfig::SECCOMP)
vkw_library(vkwd_device_caps device_features.c device_caps.c LINK vkw_recipe ${VKWARM_LOADER})
vkw_program(vkwarm-worker create_pipeline.c device.c main.c priority.c probe.c proof.c sampler.c support.c
            support_module.c
            LINK vkwd_sandbox vkwd_device_caps vkw_net)
vkw_shaders(vkwarm-worker vulkan1.0 anchor.comp proof.comp)
