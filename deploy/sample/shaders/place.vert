#version 450
layout(push_constant) uniform Camera { mat4 view; };
layout(location = 0) in vec4 position;
layout(location = 0) out vec2 uv;

void main()
{
    gl_Position = view * position;
    uv = position.xy;
}
