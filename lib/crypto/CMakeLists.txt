vkw_library(vkw_trust certificate.c key.c LINK vkw_util)
