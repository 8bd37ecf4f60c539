# Not installed: deploy/quickstart and the tests run it from the build folder.
vkw_program(vkwarm-sample graphics.c main.c rays.c LINK vkw_foz)
vkw_shaders(vkwarm-sample vulkan1.0 shaders/mirror.geom shaders/noise.comp shaders/place.vert
            shaders/shade.frag shaders/split.tesc shaders/split.tese)
vkw_shaders(vkwarm-sample vulkan1.2 shaders/blade.mesh shaders/look.rgen shaders/sky.rmiss
            shaders/spawn.task shaders/wall.rchit)
