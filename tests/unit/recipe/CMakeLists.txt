vkw_unit_test(recipe_properties LINK vkw_recipe)
vkw_unit_test(recipe_rules LINK vkw_recipe)
vkw_unit_test(profile LINK vkw_recipe)
add_test(NAME recipe_registry
         COMMAND Python3::Interpreter -B ${PROJECT_SOURCE_DIR}/lib/recipe/gen/check.py
                 ${VKWARM_VK_XML})
