vkw_unit_test(blob_cache LINK vkw_client_core)
