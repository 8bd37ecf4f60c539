pkg_check_modules(SECCOMP REQUIRED IMPORTED_TARGET libseccomp)

vkw_library(vkwd_confine confine.c confine_files.c LINK vkw_util vkw_proto_worker PkgConfig::SECCOMP)
vkw_program(vkwarm-worker build.c device.c enable.c main.c probe.c support.c support_module.c survey.c
            LINK vkwd_confine vkw_recipe vkw_net ${VKWARM_LOADER})
vkw_shaders(vkwarm-worker vulkan1.0 anchor.comp)
