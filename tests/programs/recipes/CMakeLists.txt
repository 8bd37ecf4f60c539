vkw_program(oddities oddities.c LINK test_gpu)
