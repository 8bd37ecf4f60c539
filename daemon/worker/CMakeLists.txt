pkg_check_modules(SECCOMP REQUIRED IMPORTED_TARGET libseccomp)

vkw_library(vkwd_confine confine.c confine_files.c refusals.c
            LINK vkw_util vkw_proto_worker PkgConfig::SECCOMP)
vkw_library(vkwd_survey enable.c survey.c LINK vkw_recipe ${VKWARM_LOADER})
vkw_program(vkwarm-worker build.c device.c main.c priority.c probe.c proof.c sampler.c support.c
            support_module.c
            LINK vkwd_confine vkwd_survey vkw_net)
vkw_shaders(vkwarm-worker vulkan1.0 anchor.comp proof.comp)
