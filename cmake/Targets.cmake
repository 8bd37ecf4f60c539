# The kinds of target that the tree is made of.

# vkw_sources(VARIABLE FOLDERS...): every C file in those folders.
function(vkw_sources variable)
  list(TRANSFORM ARGN APPEND /*.c)
  file(GLOB files CONFIGURE_DEPENDS ${ARGN})
  set(${variable} ${files} PARENT_SCOPE)
endfunction()

# vkw_library(NAME SOURCES... [LINK LIBS...]): internal static code, included from the tree's root.
function(vkw_library name)
  cmake_parse_arguments(arg "" "" LINK ${ARGN})
  add_library(${name} STATIC ${arg_UNPARSED_ARGUMENTS})
  target_include_directories(${name} PUBLIC ${PROJECT_SOURCE_DIR})
  target_include_directories(${name} SYSTEM PUBLIC ${PROJECT_BINARY_DIR}/generated)
  target_link_libraries(${name} PUBLIC ${arg_LINK})
endfunction()

# vkw_program(NAME SOURCES... [LINK LIBS...])
function(vkw_program name)
  cmake_parse_arguments(arg "" "" LINK ${ARGN})
  add_executable(${name} ${arg_UNPARSED_ARGUMENTS})
  target_link_libraries(${name} PRIVATE ${arg_LINK} vkw_util vkw_shared_deps)
endfunction()

# vkw_protobuf(NAME): proto/NAME.proto as the library vkw_proto_NAME, with "proto/NAME.pb-c.h".
function(vkw_protobuf name)
  set(out ${PROJECT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${out})
  add_custom_command(
    OUTPUT ${out}/proto/${name}.pb-c.c ${out}/proto/${name}.pb-c.h
    COMMAND ${VKWARM_PROTOC} --c_out=${out} -I${PROJECT_SOURCE_DIR}
            ${PROJECT_SOURCE_DIR}/proto/${name}.proto
    DEPENDS ${PROJECT_SOURCE_DIR}/proto/${name}.proto)
  vkw_library(vkw_proto_${name} ${out}/proto/${name}.pb-c.c ${ARGN})
  target_compile_options(vkw_proto_${name} PRIVATE -w)
endfunction()

# vkw_shaders(TARGET ENV FILES...): GLSL as arrays. a.vert gives "a.vert.h" with a_vert[].
function(vkw_shaders target environment)
  set(out ${PROJECT_BINARY_DIR}/generated/${target})
  file(MAKE_DIRECTORY ${out})
  foreach(file ${ARGN})
    get_filename_component(name ${file} NAME)
    get_filename_component(path ${file} ABSOLUTE)
    string(MAKE_C_IDENTIFIER ${name} symbol)
    add_custom_command(
      OUTPUT ${out}/${name}.h
      COMMAND ${VKWARM_GLSLANG} --quiet --target-env ${environment} --vn ${symbol}
              -o ${out}/${name}.h ${path}
      DEPENDS ${path})
    target_sources(${target} PRIVATE ${out}/${name}.h)
  endforeach()
  target_include_directories(${target} SYSTEM PRIVATE ${out})
endfunction()
