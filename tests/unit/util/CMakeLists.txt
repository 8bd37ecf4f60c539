vkw_unit_test(util)
