vkw_library(vkw_crypto certificate.c key.c LINK vkw_util)
