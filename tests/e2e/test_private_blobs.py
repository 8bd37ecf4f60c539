"""A blob that is made on a client's side serves only that user, home and app, and is never signed
or sent. Each test fails without its guard."""
import os
import socket

import pytest

from client_support import APP, counts
from fault_support import DENIED, HELLO, OPEN_PACKS, PRIME, Client, Refused, frame
from fleet_support import encode
from here_support import OTHER_GPU, PLAYER, Container, Place
from support import RADV, pick, wait_for

HERE, ALWAYS = 41, 2
HAS_OWNER = 10


@pytest.fixture(params=["here", "capture"])
def make_blobs(request):
    """Makes two private blobs, in one of the two ways."""
    def make(place):
        capture = {"VKWARM_CAPTURE": str(int(request.param == "capture"))}
        place.run(PLAYER, "modules:0:2", env={**place.layered(), **capture})
        if request.param == "here":
            wait_for(lambda: counts(place, APP)[0] == 2, "the recipes")
            assert place.json("prime", "--app", APP, "--here")["compiled"] == 2
        wait_for(lambda: counts(place, APP) == (2, 2), "the blobs")
        assert place.strict("modules:0:2") == "++"

    make.way = request.param
    return make


def owner_file(place):
    return place.home / "state_home/vkwarm-owner"


def greet(daemon, fd, user=None):
    """A client that shows that descriptor, and whether the daemon took it for an owner's."""
    client = Client(daemon, user=user, greet=False)
    socket.send_fds(client.socket, [frame(encode({1: 1, HELLO: encode({1: 1, 2: APP})}))], [fd])
    os.close(fd)
    return client, bool(client.receive()[HAS_OWNER])


def test_they_reach_no_program_outside_and_no_other_container_or_app(daemons, make_blobs):
    daemon = daemons(RADV, "--no-compile")
    container = Container(daemon, driver=RADV)
    outside = Place(daemon, "outside", RADV)
    make_blobs(container)
    assert container.strict("modules:0:2", app="other") == "--"
    for other in (outside, Container(daemon, "neighbour", RADV)):
        assert other.strict("modules:0:2") == "--"
        assert counts(other, APP) == (2, 0)
    with Client(daemon, APP) as client:
        assert client.blobs(client.uses()) == [b"", b""]


def test_a_sandbox_that_can_read_a_home_makes_no_blobs_for_it(daemons):
    daemon = daemons(RADV, "--no-compile")
    outside, container = Place(daemon, "outside", RADV), Container(daemon, driver=RADV)
    outside.strict("modules:0")
    wrapper = [*container.wrapper(), "--ro-bind", outside.home, outside.home]
    container.wrapper = lambda: wrapper
    container.env["XDG_STATE_HOME"] = outside.env["XDG_STATE_HOME"]
    container.run(PLAYER, "modules:0", env={**container.layered(), "VKWARM_CAPTURE": "1"})
    assert "needs to write" in container.cli("prime", "--app", APP, "--here", status=1).stderr
    assert outside.strict("modules:0") == "-"

    for flags, accepted in [(os.O_RDONLY, False), (os.O_PATH, False), (os.O_WRONLY, True)]:
        client, has_owner = greet(daemon, os.open(owner_file(outside), flags))
        client.close()
        assert has_owner == accepted


def test_another_user_with_the_same_file_is_another_owner(daemons, make_blobs):
    place = Place(daemons(RADV, "--no-compile"), driver=RADV)
    make_blobs(place)
    packs = []
    for user in (None, 61001):
        client, has_owner = greet(place.daemon, os.open(owner_file(place), os.O_WRONLY), user)
        with client:
            assert has_owner
            client.call(OPEN_PACKS)
            packs.append(bool(client.fds))
    assert packs == [True, False]


def test_a_client_without_an_owner_gets_no_workers(daemon, sample):
    daemon.cli("import", "--app", "a", sample(1))
    with Client(daemon) as client, pytest.raises(Refused, match="with a home") as refusal:
        client.write(frame(encode({1: 1, PRIME: b"", HERE: ALWAYS})))
        client.receive()
    assert refusal.value.code == DENIED


def test_the_daemon_neither_exports_nor_borrows_them(daemons, make_blobs, tmp_path):
    daemon = daemons(RADV)
    daemon.cli("pause" if make_blobs.way == "here" else "resume")
    place, saved = Place(daemon, driver=RADV), tmp_path / "saved"
    make_blobs(place)
    place.cli("export", "--app", APP, "--format", "vkcache", "-o", saved, status=None)
    if saved.exists():
        assert place.run(PLAYER, f"cache:{saved}", "strict", "modules:0:2").stdout.split() == ["--"]
    assert place.json("prime", "--app", APP)["compiled"] == 2


def test_a_builder_signs_and_sends_none_of_them(daemons, fleet, make_blobs):
    builder, reader = daemons(RADV), daemons(OTHER_GPU, "--no-compile")
    place = Place(builder)
    make_blobs(place)
    builder.cli("join", fleet.invite("builder"))
    place.cli("sync")
    reader.cli("join", fleet.invite("reader"))
    assert pick(reader.json("prefetch", "--app", APP, status=None), "total", "ready") == (2, 0)


def test_a_builder_compiles_for_itself_what_it_publishes(daemons, fleet, make_blobs):
    builder = daemons(RADV)
    builder.cli("pause" if make_blobs.way == "here" else "resume")
    place = Place(builder, driver=RADV)
    make_blobs(place)
    builder.cli("pause")
    builder.cli("join", fleet.invite("builder"))
    assert place.json("sync")["compiled"] == 2


def test_a_sandbox_cannot_choose_whose_code_runs(daemon, fleet):
    container = Container(daemon, driver=RADV)
    invite = container.home / "invite"
    invite.write_bytes(fleet.invite("reader").read_bytes())
    for words in (["join", invite], ["join", "--add", invite],
                  ["credential", "--name", "x", "--admin", "-o", container.home / "credential"]):
        assert "in a sandbox may not" in container.cli(*words, status=1).stderr
    assert not daemon.json("status")["fleet"]
    daemon.cli("join", invite)
