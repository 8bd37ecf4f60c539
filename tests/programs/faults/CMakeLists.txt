add_library(faults MODULE clock.c disk.c driver.c faults.c trespass.c)
target_include_directories(faults PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(faults PRIVATE vkw_vulkan_headers ${CMAKE_DL_LIBS})

add_library(nvidia-stand-in MODULE nvidia.c)
target_include_directories(nvidia-stand-in PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(nvidia-stand-in PRIVATE vkw_vulkan_headers ${CMAKE_DL_LIBS})
