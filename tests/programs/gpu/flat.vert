#version 460

void main()
{
    gl_Position = vec4(uint(gl_VertexIndex) ^ 0x12345678u);
}
