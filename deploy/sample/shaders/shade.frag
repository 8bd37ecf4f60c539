#version 450
// Lights a texture with LAMPS lamps in a ring.
layout(constant_id = 0) const int LAMPS = 2;
layout(constant_id = 1) const float TURN = 1.0;
layout(binding = 0) uniform sampler2D picture;
layout(location = 0) in vec2 uv;
layout(location = 0) out vec4 color;

void main()
{
    vec3 normal = normalize(texture(picture, uv).xyz * 2.0 - 1.0);
    color = vec4(0, 0, 0, 1);
    for (int lamp = 0; lamp < LAMPS; lamp++) {
        vec3 to_lamp = vec3(cos(lamp + TURN), sin(lamp + TURN), 1) - vec3(uv, 0);
        float shine = pow(max(dot(normal, normalize(to_lamp)), 0.0), 8.0 + lamp);
        color.rgb += texture(picture, uv + to_lamp.xy / 64.0).rgb * shine / dot(to_lamp, to_lamp);
    }
}
