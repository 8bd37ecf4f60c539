"""The shaders of a forward renderer, each different, for tests/programs/gameload."""
import random
import shutil
import subprocess
import tempfile
import zlib
from pathlib import Path

COMMON = """#version 450
struct Light { vec4 position, color, direction; mat4 shadow; };
layout(set=0, binding=0) uniform Frame { mat4 vp, model; vec4 eye, k[32]; Light lights[8]; } f;
"""
VARYINGS = "".join(f"layout(location={i}) @ {v};\n" for i, v in enumerate(
    ["vec3 P", "vec3 N", "vec4 T", "vec2 UV", "vec4 C"]))


def term(r: random.Random, x: str) -> str:
    k, c = f"f.k[{r.randrange(32)}]", f"{r.uniform(.1, 4):.4f}"
    return r.choice([f"{x} * {k}.xyz + {c}", f"{x} + sin({x}.yzx * {c} + {k}.w) * {k}.xyz",
                     f"mix({x}, {k}.zyx, smoothstep(0., {c}, dot({x}, {k}.xyz)))",
                     f"{x} + cross({x}, {k}.xyz) * {c}", f"pow(abs({x}), vec3({c})) * {k}.x",
                     f"{x} + fract({x}.zxy * {c}) * {k}.y",
                     f"reflect({x}, normalize({k}.xyz + {c}))"])


def vertex(r: random.Random) -> str:
    skin = " + ".join(f"bones[j[{i}]] * w[{i}]" for i in range(r.choice([1, 2, 4])))
    wind = "".join(f"  p = {term(r, 'p')};\n" for _ in range(r.randint(4, 24)))
    return COMMON + VARYINGS.replace("@", "out") + f"""
layout(set=0, binding=1) readonly buffer Bones {{ mat4 bones[]; }};
layout(location=0) in vec3 position; layout(location=1) in vec3 normal;
layout(location=2) in vec4 tangent; layout(location=3) in vec2 uv;
layout(location=4) in vec4 w; layout(location=5) in uvec4 j;
void main() {{
  mat4 m = f.model * ({skin});
  vec3 p = (m * vec4(position, 1)).xyz;
{wind}  P = p; N = normalize(mat3(m) * normal);
  T = vec4(normalize(mat3(m) * tangent.xyz), tangent.w);
  UV = uv * f.k[{r.randrange(32)}].xy; C = vec4({term(r, 'normal')}, w.x);
  gl_Position = f.vp * vec4(p, 1);
}}"""


def fragment(r: random.Random) -> str:
    body = ""
    for _ in range(r.randint(2, 8)):
        body += (f"  t = texture(maps[{r.randrange(8)}], "
                 f"UV * {r.uniform(.5, 9):.3f} + albedo.xy * .01);\n")
        body += "".join(f"  t.xyz = {term(r, 't.xyz')};\n" for _ in range(r.randint(1, 5)))
        body += (f"  albedo = mix(albedo, t.xyz, t.w * C[{r.randrange(4)}]); "
                 f"rough *= t[{r.randrange(4)}];\n")
    for i in range(r.randint(1, 5)):
        taps = " + ".join(f"texture(shadows, s.xyz + vec3({r.uniform(-1, 1):.3f}, "
                          f"{r.uniform(-1, 1):.3f}, 0) * .002)"
                          for _ in range(r.choice([1, 4, 9])))
        body += f"  s = f.lights[{i}].shadow * vec4(P, 1); s /= s.w;\n"
        body += f"  sum += shade(f.lights[{i}], n, v, albedo, rough) * ({taps});\n"
    return COMMON + VARYINGS.replace("@", "in") + f"""
layout(set=0, binding=2) uniform sampler2D maps[8];
layout(set=0, binding=3) uniform sampler2DShadow shadows;
layout(location=0) out vec4 color;
vec3 shade(Light light, vec3 n, vec3 v, vec3 albedo, float rough) {{
  vec3 d = light.position.xyz - P, l = normalize(d), h = normalize(l + v);
  float a = rough * rough, nl = max(dot(n, l), 0), nv = max(dot(n, v), .001);
  float nh = max(dot(n, h), 0);
  float q = nh * nh * (a * a - 1) + 1;
  float g = .5 / (nl * (nv * (1 - a) + a) + nv * (nl * (1 - a) + a));
  vec3 fresnel = mix(albedo * {r.uniform(.02, .9):.3f}, vec3(1),
                     pow(1 - max(dot(v, h), 0), 5));
  return (albedo + fresnel * g * a * a / (3.1416 * q * q)) * light.color.rgb * nl / dot(d, d) *
         smoothstep(light.direction.w, 1, dot(-l, light.direction.xyz));
}}
void main() {{
  vec4 t = texture(maps[0], UV), s;
  {"if (t.a < f.k[0].x) discard;" if r.random() < .3 else ""}
  vec3 n = normalize(mat3(T.xyz, cross(N, T.xyz) * T.w, N) *
                     (texture(maps[1], UV).xyz * 2 - 1));
  vec3 v = normalize(f.eye.xyz - P), albedo = t.rgb, sum = vec3(0);
  float rough = t.a;
{body}  for (int i = 5; i < int(f.eye.w); i++) sum += shade(f.lights[i], n, v, albedo, rough);
  color = vec4({term(r, 'sum')}, t.a);
}}"""


def make_shaders(cache: Path, vertices: int = 40, fragments: int = 60, seed: str = "") -> Path:
    """A folder of SPIR-V under `cache`, which is compiled the first time that it is asked for."""
    stages = [("vert", vertices, vertex), ("frag", fragments, fragment)]
    sources = {f"{i}.{stage}": write(random.Random(f"{seed}{stage}{i}"))
               for stage, count, write in stages for i in range(count)}
    folder = cache / f"gameload-{zlib.crc32(repr(sources).encode()):08x}"
    if not folder.exists():
        draft = Path(tempfile.mkdtemp(dir=cache))
        for name, text in sources.items():
            (draft / name).write_text(text)
            subprocess.run(["glslangValidator", "--quiet", "-V", name, "-o", f"{name}.spv"],
                           cwd=draft, check=True)
        draft.chmod(0o755)
        try:
            draft.rename(folder)
        except OSError:  # another process was first
            shutil.rmtree(draft)
    return folder
