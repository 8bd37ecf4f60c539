pkg_check_modules(DRM REQUIRED libdrm)
add_library(i915_shim MODULE shim.c)
target_include_directories(i915_shim SYSTEM PRIVATE ${DRM_INCLUDE_DIRS})
set_target_properties(i915_shim PROPERTIES C_VISIBILITY_PRESET default)
# It answers mmap(), which a sanitizer calls before its own runtime is ready.
target_compile_options(i915_shim PRIVATE -fno-sanitize=all -U_FILE_OFFSET_BITS)
