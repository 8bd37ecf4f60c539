vkw_library(vkw_store db.c rocks.c rebuild.c tables.c LINK vkw_util PkgConfig::ROCKSDB)
string(REGEX MATCH "^[0-9]+" rocksdb_major ${ROCKSDB_VERSION})
target_compile_definitions(vkw_store PRIVATE VKW_ROCKSDB_MAJOR=${rocksdb_major})
