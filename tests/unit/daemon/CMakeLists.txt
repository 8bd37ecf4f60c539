vkw_unit_test(throttle ${PROJECT_SOURCE_DIR}/daemon/workers/throttle.c)
