vkw_library(vkw_pack reader.c writer.c LINK vkw_object)
