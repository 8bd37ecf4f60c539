"""The drivers that can be measured on this system. Each runs on a DRM shim."""
import dataclasses
import pathlib
import platform
import re

SYSTEM_LIB = pathlib.Path(f"/usr/lib/{platform.machine()}-linux-gnu")
# For each: its name in Mesa's files, its shim, and what tells the shim which GPU to be.
KINDS = {
    "radv": ("radeon", "libamdgpu_noop_drm_shim.so", {"AMDGPU_GPU_ID": "vangogh"}),
    "anv": ("intel", "libi915_shim.so", {"I915_STUB_ID": "9a49"}),
    "nvk": ("nouveau", "libnouveau_noop_drm_shim.so", {"NOUVEAU_CHIPSET": "174"}),
}
# The first Mesa in which it starts on its shim, and loads what it has cached.
OLDEST = {"radv": 22, "anv": 26, "nvk": 26}


@dataclasses.dataclass(frozen=True)
class Driver:
    kind: str
    version: int
    env: dict[str, str]

    def __str__(self) -> str:
        return f"{self.kind.upper()} {self.version}"

    @property
    def has_libraries(self) -> bool:
        return self.version >= 25


def first_of(*paths: pathlib.Path) -> pathlib.Path | None:
    return next((path for path in paths if path.exists()), None)


def mesa_version(folder: pathlib.Path) -> int:
    """Of all the drivers there, or 0. Only RADV's library spells it out."""
    library = first_of(folder / "libvulkan_radeon.so")
    named = library and re.search(rb"Mesa (\d\d)\.\d", library.read_bytes())
    return int(named[1]) if named else 0


def find(programs: pathlib.Path, deps: pathlib.Path) -> list[Driver]:
    """RADV first. On Debian 12, the RADV 25 that deploy/setup unpacks goes before the system's."""
    unpacked = deps / "mesa25" / SYSTEM_LIB.relative_to("/")
    manifests = pathlib.Path("/usr/share/vulkan/icd.d")
    found = []
    for kind, (stem, shim_name, gpu) in KINDS.items():
        shim = first_of(*(folder / shim_name for folder in (programs, SYSTEM_LIB, unpacked)))
        places = [(unpacked, first_of(deps / f"mesa25/{stem}_icd.json")),
                  (SYSTEM_LIB, first_of(manifests / f"{stem}_icd.{platform.machine()}.json",
                                        manifests / f"{stem}_icd.json"))]
        for folder, manifest in places:
            if shim and manifest and (version := mesa_version(folder)) >= OLDEST[kind]:
                env = {**gpu, "VK_ICD_FILENAMES": str(manifest), "LD_PRELOAD": str(shim)}
                if folder == unpacked:
                    env["LD_LIBRARY_PATH"] = str(unpacked)
                found.append(Driver(kind, version, env))
    return found
