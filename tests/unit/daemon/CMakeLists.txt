vkw_unit_test(pace ${PROJECT_SOURCE_DIR}/daemon/workers/throttle.c)
