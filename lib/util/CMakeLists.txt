vkw_library(vkw_util arena.c buffer.c clock.c error.c file.c hash.c log.c map.c message.c
            suggest.c text.c LINK Threads::Threads)
if(NOT VKWARM_CLIENT_ONLY)
  vkw_library(vkw_json json.c LINK vkw_util PkgConfig::JSON)
endif()
