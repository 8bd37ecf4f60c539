#version 460
layout(local_size_x = 8) in;
layout(binding = 0) buffer Data { uint data[]; };
layout(binding = 1) uniform usampler2D picture;

void main()
{
    data[gl_GlobalInvocationID.x] += textureLod(picture, vec2(1.5), 0).x ^ 0x12345678u;
}
