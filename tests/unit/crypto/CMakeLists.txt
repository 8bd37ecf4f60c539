vkw_unit_test(crypto LINK vkw_crypto)
