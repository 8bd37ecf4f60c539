"""Fixtures for the tests of what is shipped, which tests/systems/packages runs."""
import contextlib
import pathlib
import subprocess
import sys

import pytest

sys.path.append(str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
pytest.register_assert_rewrite("support", "clean_root")
import clean_root  # noqa: E402


@pytest.fixture
def sessions(tmp_path):
    """sessions(SUITE) logs a new user in on a clean root, with the archive in the home folder."""
    with contextlib.ExitStack() as stack:
        def log_in(suite, *mounts):
            return stack.enter_context(clean_root.Session(suite, tmp_path / suite, *mounts))

        yield log_in


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """The archive's tree."""
    folder = tmp_path_factory.mktemp("archive")
    subprocess.run(["tar", "-xf", clean_root.ARCHIVE, "-C", folder], check=True)
    return folder / "vkwarm"
