vkw_library(vkw_store db.c rocks.c salvage.c LINK vkw_util PkgConfig::ROCKSDB)
