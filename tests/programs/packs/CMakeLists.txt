vkw_program(foreign_pack foreign_pack.c LINK vkw_pack)
