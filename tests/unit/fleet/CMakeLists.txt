vkw_unit_test(fleet_formats LINK vkw_fleet)
vkw_unit_test(leases LINK vkw_fleet_server)
