vkw_unit_test(budget LINK vkwd_maintenance)
vkw_unit_test(head_policy LINK vkwd_maintenance)
vkw_unit_test(reprime_policy LINK vkwd_maintenance)
vkw_unit_test(throttle LINK vkwd_maintenance)
