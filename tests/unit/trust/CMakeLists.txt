vkw_unit_test(trust LINK vkw_trust)
