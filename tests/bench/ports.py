"""Ports for servers that tests and benchmarks start. tests/e2e has a link to this file."""
import contextlib
import socket

# Below those that the kernel hands out, so that no connection or `bind` to port 0 takes one.
PORTS = range(20000, 32000)
claims: list[socket.socket] = []


def free_port() -> int:
    """A port on loopback that no other caller gets, in any process, while this one runs."""
    for port in PORTS:
        claim = socket.socket(socket.AF_UNIX)
        with contextlib.suppress(OSError), socket.socket() as probe:
            claim.bind(f"\0vkwarm-port-{port}")
            probe.bind(("127.0.0.1", port))
            claims.append(claim)
            return port
        claim.close()
    raise OSError("no port is free")
