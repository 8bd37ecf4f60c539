"""The packages, as Debian's tools see them. tests/e2e/test_install.py runs what is in them."""
import hashlib

from clean_root import PACKAGES, TOOLS
from support import run


def test_lintian_finds_no_error():
    debs = sorted(PACKAGES.glob("*.deb"))
    assert len(debs) == 9
    run("lintian", "--allow-root", "--fail-on", "error", *debs, env=TOOLS)


def test_all_can_be_installed_together(tmp_path):
    """dpkg lets only one package's two architectures share a file, and only if it is the same."""
    owners = {}
    for deb in PACKAGES.glob("*.deb"):
        tree = tmp_path / deb.name
        run("dpkg-deb", "--extract", deb, tree, env=TOOLS)
        for path in (path for path in tree.rglob("*") if path.is_file()):
            owner = deb.name.split("_")[0], hashlib.sha256(path.read_bytes()).digest()
            assert owners.setdefault(str(path.relative_to(tree)), owner) == owner, path
    assert "usr/lib/i386-linux-gnu/libVkLayer_vkwarm.so" in owners
    assert "usr/libexec/vkwarm/vkwarm-worker-i386" in owners
