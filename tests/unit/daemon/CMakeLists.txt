vkw_unit_test(pace ${PROJECT_SOURCE_DIR}/daemon/compile/pace.c)
