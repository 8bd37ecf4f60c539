"""Published apps, which anyone may read."""
import json
import stat

import pytest

from fleet_support import Member, Pipeline, decode, encode, object_path, sha

PIPELINES = [Pipeline(number) for number in range(3)]


def public_invite(fleet, *flags):
    path = fleet.root / "public.json"
    fleet.cli("invite", "--role", "reader", "--name", "everyone", "--public", *flags, "-o", path)
    return path


def apps_of(head):
    return [decode(app)[1][0] for app in head[6]]


@pytest.fixture
def reporter(fleet):
    member = fleet.member("reporter")
    member.report("game", PIPELINES[:1])
    member.report("unreleased", PIPELINES[1:])
    return member


def test_a_public_invite_reads_the_published_apps_and_nothing_else(fleet, reporter):
    path = public_invite(fleet, "--mirror", "https://cdn.example.com/vkwarm/")
    invite = json.loads(path.read_text())
    assert "token" not in invite and stat.S_IMODE(path.stat().st_mode) == 0o644
    assert invite["mirror"] == "https://cdn.example.com/vkwarm"
    anyone = Member(path)
    tag = anyone.send("v1/head").headers["etag"]
    assert apps_of(anyone.head()) == []

    fleet.cli("publish", "--app", "game")
    assert fleet.coverage("game")["published"] and not fleet.coverage("unreleased")["published"]
    assert anyone.send("v1/head", If_None_Match=tag).status == 200
    assert apps_of(anyone.head()) == [sha("game")]
    recipes = object_path("game", anyone.manifest("game")[3][0])
    hidden = object_path("unreleased", reporter.manifest("unreleased")[3][0])
    assert anyone.send(hidden)[::2] == anyone.send(object_path("absent", bytes(32)))[::2]
    for path, status, access in [(recipes, 200, 204), (hidden, 403, 403)]:
        assert anyone.send(path).status == status
        assert anyone.send("v1/access", X_Original_URI=f"/{path}").status == access
    anyone.report("game", PIPELINES, 401)
    assert anyone.send("v1/report", encode({1: bytes(16)})).status == 401
    assert {anyone.send(page).status for page in ("", "metrics", "v1/status")} == {401}

    fleet.cli("unpublish", "--app", "game")
    assert apps_of(anyone.head()) == [] and anyone.send(recipes).status == 403


def test_only_a_reader_can_be_public(fleet):
    done = fleet.cli("invite", "--role", "reporter", "--name", "x", "--public", "-o", "-", status=2)
    assert "only with --role reader" in done.stderr


def test_a_mirror_of_the_published_apps_follows_what_is_published(fleet, reporter, tmp_path):
    def mirrored(*flags):
        fleet.cli("mirror", tmp_path / "site", *flags)
        folders = sorted(bytes.fromhex(path.name) for path in (tmp_path / "site/v1/apps").iterdir())
        assert folders == apps_of(decode((tmp_path / "site/v1/head").read_bytes()[5:-64]))
        return folders

    assert len(mirrored()) == 2
    assert mirrored("--published") == []
    fleet.cli("publish", "--app", "game")
    assert mirrored() == [sha("game")]
    fleet.cli("unpublish", "--app", "game")
    assert mirrored() == []
    assert mirrored("--app", "unreleased") == mirrored() == [sha("unreleased")]
