vkw_library(vkw_db db.c rocks.c rebuild.c tables.c LINK vkw_util PkgConfig::ROCKSDB)
string(REGEX MATCH "^[0-9]+" rocksdb_major ${ROCKSDB_VERSION})
target_compile_definitions(vkw_db PRIVATE VKW_ROCKSDB_MAJOR=${rocksdb_major})
