#version 460
layout(location = 0) out vec4 color;

void main()
{
    color = unpackUnorm4x8(0x12345678u + uint(gl_FragCoord.x));
}
