vkw_unit_test(foz LINK vkw_foz)
