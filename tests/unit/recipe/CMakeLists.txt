vkw_unit_test(recipe_properties LINK vkw_recipe)
vkw_unit_test(recipe_rules LINK vkw_recipe)
vkw_unit_test(profile LINK vkw_recipe)
