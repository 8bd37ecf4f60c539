add_subdirectory(core)
add_subdirectory(library)
add_subdirectory(layer)
add_subdirectory(cli)
add_subdirectory(examples)

# How `vkwarm run` gets from its own folder to the layer's manifest once installed.
file(RELATIVE_PATH data_from_bin ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_DATADIR})
set_source_files_properties(cli/run.c TARGET_DIRECTORY vkwarm PROPERTIES
                            COMPILE_DEFINITIONS VKW_DATA_FROM_BIN="${data_from_bin}")
