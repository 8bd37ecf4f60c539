vkw_library(vkw_cli arguments.c complete.c help.c LINK vkw_util)
