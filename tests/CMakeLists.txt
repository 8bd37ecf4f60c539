pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

# vkw_unit_test(NAME [SOURCES...] LINK LIBS...): test_NAME.c as a cmocka program that ctest runs.
function(vkw_unit_test name)
  cmake_parse_arguments(arg "" "" LINK ${ARGN})
  vkw_program(test_${name} test_${name}.c ${arg_UNPARSED_ARGUMENTS}
              LINK ${arg_LINK} PkgConfig::CMOCKA)
  add_test(NAME ${name} COMMAND test_${name})
endfunction()

# Each subject's tests and helper programs have a folder of their own.
file(GLOB lists CONFIGURE_DEPENDS */CMakeLists.txt unit/*/CMakeLists.txt programs/*/CMakeLists.txt)
foreach(list ${lists})
  get_filename_component(folder ${list} DIRECTORY)
  add_subdirectory(${folder})
endforeach()
