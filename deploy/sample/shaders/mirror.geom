#version 450
layout(triangles) in;
layout(triangle_strip, max_vertices = 3) out;
layout(location = 0) in vec2 given[];
layout(location = 0) out vec2 uv;

void main()
{
    for (int corner = 2; corner >= 0; corner--) {
        gl_Position = gl_in[corner].gl_Position * vec4(-1, 1, 1, 1);
        uv = given[corner];
        EmitVertex();
    }
}
