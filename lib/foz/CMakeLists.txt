pkg_check_modules(DEFLATE REQUIRED IMPORTED_TARGET libdeflate)
vkw_library(vkw_foz application.c archive.c index.c module.c parse.c print.c profiles.c
            reader.c spelling.c writer.c
            LINK vkw_recipe vkw_json PkgConfig::DEFLATE)
