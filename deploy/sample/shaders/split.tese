#version 450
layout(triangles) in;
layout(location = 0) out vec2 uv;

void main()
{
    gl_Position = mat3x4(gl_in[0].gl_Position, gl_in[1].gl_Position, gl_in[2].gl_Position) *
                  gl_TessCoord;
    uv = gl_TessCoord.xy;
}
