# Names and envelopes, which need no Vulkan.
vkw_library(vkw_object emulated_gpu.c object.c target.c LINK vkw_util vkw_proto_common)

find_file(grammar include/spirv/unified1/spirv.core.grammar.json NO_CACHE NO_DEFAULT_PATH REQUIRED
          PATHS ${vulkan_prefix} /usr/local /usr)
file(GLOB generator CONFIGURE_DEPENDS gen/*.py)
set(out ${PROJECT_BINARY_DIR}/generated/recipe)
add_custom_command(
  OUTPUT ${out}/schema_tables.c ${out}/ability_tables.c
  COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/gen/generate.py ${VKWARM_VK_XML}
          ${grammar} ${out}
  DEPENDS ${generator} ${VKWARM_VK_XML} ${grammar})

vkw_library(vkw_recipe
  features.c border.c decode.c encode.c ignored_state.c options.c physical.c profile.c schema.c
  difference.c spirv.c
  ${out}/schema_tables.c ${out}/ability_tables.c
  LINK vkw_object vkw_vulkan_headers)
