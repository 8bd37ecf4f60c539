vkw_unit_test(pack LINK vkw_pack)
