add_library(faults MODULE disk.c driver.c faults.c trespass.c)
target_include_directories(faults PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(faults PRIVATE vkw_vulkan_headers ${CMAKE_DL_LIBS})
