vkw_unit_test(db LINK vkw_db)
string(REGEX MATCH "^[0-9]+" rocksdb_major ${ROCKSDB_VERSION})
target_compile_definitions(test_db PRIVATE VKW_ROCKSDB_MAJOR=${rocksdb_major}
                           STORES="${CMAKE_CURRENT_SOURCE_DIR}")
vkw_program(write_store write_store.c LINK vkw_db)
