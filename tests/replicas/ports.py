"""Loopback ports for servers that are told theirs."""

import contextlib
import socket

# Below those that the system hands out, so that nobody gets one between the probe and its use.
CANDIDATES = iter(range(20000, 32768))


def free_port() -> int:
    for port in CANDIDATES:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no port is free")
