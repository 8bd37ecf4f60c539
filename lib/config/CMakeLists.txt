pkg_check_modules(INIH REQUIRED IMPORTED_TARGET inih)
vkw_library(vkw_config config.c file.c settings.c LINK vkw_cli vkw_net PkgConfig::INIH)
