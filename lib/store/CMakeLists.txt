vkw_library(vkw_store db.c LINK vkw_util PkgConfig::ROCKSDB)
