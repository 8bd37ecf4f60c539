vkw_program(engine engine.c LINK libvkwarm test_gpu)
