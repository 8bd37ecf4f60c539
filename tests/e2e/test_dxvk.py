"""DXVK 3, native and under Wine: one machine plays, and another's first launch compiles nothing."""
import shutil
import subprocess

import pytest

import foz
import support
from client_support import Played
from support import RADV26, ROOT, foreign, pick, require, run

pytestmark = pytest.mark.mesa26
APP = "game"
COUNT = 6  # shaders of each stage
SOURCE = ROOT / "tests/systems/direct3d_game.c"
WARNINGS = ["-Wall", "-Wextra", "-Werror", "-Wno-missing-field-initializers"]
SHADERS = {
    "vertex": """float4 k;
        void main(float4 p : POSITION, out float4 u : TEXCOORD0, out float4 o : SV_Position)
        { o = p * NUMBER.5 + k; u = p * k; }""",
    "pixel": """float4 k; TEXTURE
        float4 main(float4 u : TEXCOORD0) : SV_Target
        { return frac(u * NUMBER.5 + k) * SAMPLE; }""",
    "compute": """RWTexture2D<float4> image;
        [numthreads(8, 8, 1)] void main(uint3 at : SV_DispatchThreadID)
        { image[at.xy] = float4(at, NUMBER); }""",
}
# For each Direct3D: the stages' profiles, the compiler's output, and how to read a texture.
DIALECTS = {
    9: ({"vertex": "vs_3_0", "pixel": "ps_3_0"}, "d3dbc", "sampler2D t;", "tex2D(t, u.xy)"),
    11: ({"vertex": "vs_5_0", "pixel": "ps_5_0", "compute": "cs_5_0"}, "dxbc-tpf",
         "Texture2D t; SamplerState s;", "t.Sample(s, u.xy)"),
}
# Left to itself DXVK makes both kinds, but which whole pipelines it gets to depends on timing.
KINDS = {"libraries": "dxvk.enableGraphicsPipelineLibrary = True",
         "whole": "dxvk.enableGraphicsPipelineLibrary = False"}
DESCRIPTOR_MAPPING = 1000135006  # VkShaderDescriptorSetAndBindingMappingInfoEXT


def need(*tools):
    RADV26.env()
    for tool in tools:
        require(shutil.which(tool), f"{tool}; run deploy/setup --tests")


def compile_shaders(folder, direct3d, env):
    need("vkd3d-compiler")
    profiles, output, texture, sample = DIALECTS[direct3d]
    for stage, profile in profiles.items():
        source = SHADERS[stage].replace("TEXTURE", texture).replace("SAMPLE", sample)
        for number in range(COUNT):
            run("vkd3d-compiler", "-x", "hlsl", "-b", output, "-p", profile,
                "-o", folder / f"{stage}{number}", input=source.replace("NUMBER", str(number)),
                env=env)
    return COUNT * len(profiles)


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    """The command and the environment that run the game."""
    need()
    folder = tmp_path_factory.mktemp("native")
    env = support.environment(folder)
    flags = run("pkg-config", "--cflags", "--libs", "dxvk-d3d11", "dxvk-dxgi", "sdl3",
                env=env, status=None)
    require(flags.returncode == 0, "native DXVK; run deploy/setup --tests")
    run("cc", *WARNINGS, SOURCE, "-o", folder / "game", "-isystem", "/usr/include/dxvk",
        *flags.stdout.split(), env=env)
    return [folder / "game"], {"DXVK_WSI_DRIVER": "SDL3", "SDL_VIDEODRIVER": "x11"}


@pytest.fixture(scope="module")
def wine(tmp_path_factory, display):
    need("wine", "x86_64-w64-mingw32-gcc")
    folder = tmp_path_factory.mktemp("wine")
    settings = {"WINEPREFIX": str(folder / "prefix"), "WINEDEBUG": "-all",
                "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=;d3d9,d3d11,dxgi=n"}
    env = support.environment(folder, RADV26, DISPLAY=display, **settings)
    run("x86_64-w64-mingw32-gcc", *WARNINGS, SOURCE, "-o", folder / "game.exe",
        "-ld3d9", "-ld3d11", "-ldxguid", env=env)
    for name in ("d3d9", "d3d11", "dxgi"):
        shutil.copy(support.find_file(f"dxvk/wine64/{name}.dll.so", support.SYSTEM_LIB.parent),
                    folder / f"{name}.dll")

    def unheard(*command, check=True):
        """Wine's services keep any pipe open that they inherit."""
        subprocess.run(command, env=env, check=check, timeout=support.TIMEOUT,
                       stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
                       stderr=subprocess.DEVNULL)

    server = shutil.which("wineserver") or support.SYSTEM_LIB / "wine/wineserver"
    (folder / "prefix").mkdir()
    unheard(server, "--persistent")
    try:
        unheard("wine", "wineboot", "--init")
        yield ["wine", folder / "game.exe"], settings
    finally:
        unheard(server, "--kill", check=False)


@pytest.fixture
def share(daemons, fleet, display, tmp_path, env):
    """Plays on one machine and then on another, and returns the first."""
    def join(role, *flags):
        daemon = daemons(RADV26, "--sync-interval", "600h", *flags)
        daemon.cli("join", fleet.invite(role))
        return daemon

    def play_on_both(game, direct3d, kind):
        command, settings = game
        shaders = compile_shaders(tmp_path, direct3d, env)

        def play(daemon):
            return Played(*command, direct3d, COUNT, app=APP, cwd=tmp_path, env=foreign({
                **daemon.env, **settings, "DISPLAY": display, "DXVK_CONFIG": KINDS[kind],
                "DXVK_LOG_PATH": "none"}))

        reporter = join("reporter", "--no-compile")
        first = play(reporter)
        assert first.compiled >= shaders - COUNT * (kind == "whole")
        assert reporter.json("stats", "--app", APP)["unsupported_struct"] == 0
        reporter.cli("sync")
        builder = join("builder")
        builder.cli("sync")
        built = builder.json("verify", "--app", APP)
        assert pick(built, "hits", "unsupported") == (built["total"], 0), built

        reader = join("reader", "--no-compile")
        reader.cli("prefetch", "--app", APP)
        second = play(reader)
        assert (second.compiled, second.misses) == (0, 0), second.done.stderr
        assert second.cached == first.cached + first.compiled
        return reporter

    return play_on_both


@pytest.mark.parametrize("kind", KINDS)
def test_native_with_descriptor_heaps(share, native, kind, tmp_path):
    share(native, 11, kind).cli("export", "--app", APP, "-o", tmp_path / "game.foz")
    pipelines = foz.tagged(foz.read(tmp_path / "game.foz"), *foz.PIPELINES)
    assert sum(f"'sType': {DESCRIPTOR_MAPPING}" in str(each.value()) for each in pipelines) >= COUNT


@pytest.mark.xdist_group("wine")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("direct3d", [11, 9])
def test_under_wine(share, wine, direct3d, kind):
    share(wine, direct3d, kind)
