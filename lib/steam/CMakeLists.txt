vkw_sources(files .)
vkw_library(vkw_steam ${files} LINK vkw_config)
