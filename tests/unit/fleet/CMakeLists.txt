vkw_unit_test(fleet_formats LINK vkw_fleet)
