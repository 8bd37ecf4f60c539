#version 450
// Sums octaves of value noise. Each OCTAVES and SEED compiles to different code.
layout(local_size_x = 8, local_size_y = 8) in;
layout(constant_id = 0) const int OCTAVES = 2;
layout(constant_id = 1) const float SEED = 1.0;
layout(binding = 1) buffer Heights { float heights[]; };

float corner(vec2 at) { return fract(sin(dot(at, vec2(41.3, 17.9)) + SEED) * 9157.7); }

void main()
{
    vec2 at = vec2(gl_GlobalInvocationID.xy) / 64.0;
    float sum = 0.0;
    for (int octave = 0; octave < OCTAVES; octave++, at *= 2.0) {
        vec2 cell = floor(at);
        vec2 part = smoothstep(0.0, 1.0, at - cell);
        float low = mix(corner(cell), corner(cell + vec2(1, 0)), part.x);
        float high = mix(corner(cell + vec2(0, 1)), corner(cell + 1.0), part.x);
        sum += mix(low, high, part.y) / float(1 << octave);
    }
    heights[gl_GlobalInvocationID.y * 256 + gl_GlobalInvocationID.x] = sum;
}
