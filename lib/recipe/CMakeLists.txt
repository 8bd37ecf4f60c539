vkw_library(vkw_object object.c target.c LINK vkw_util vkw_proto_common)
