"""Drives a server on loopback with one of three Python clients.

Usage: python_clients.py CLIENT PORT [USER PASSWORD]
"""

import os
import sys
from typing import Any, Callable

HOST = "127.0.0.1"
# Random bytes, so that no client can compress them.
LARGE = os.urandom(700_000)
OVERSIZED = os.urandom(2 << 20)
MANY = {f"one-key-of-a-long-list:{n}": b"%d" % n for n in range(400)}


def expect(actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"got {actual!r:.200}, not {expected!r:.200}")


def expect_error(kind: type[Exception], action: Callable[[], object]) -> None:
    try:
        action()
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


def common(client: Any) -> None:
    """What all three clients spell alike."""
    expect(client.get("a"), None)
    expect(client.add("a", b"first"), True)
    expect(client.add("a", b"x"), False)
    expect(client.replace("a", b"second"), True)
    expect(client.get("a"), b"second")
    for value in (b"", b"\r\nEND\r\n\0", LARGE, {"pickled": [1, 2]}, "\xe9"):
        expect(client.set("value", value), True)
        expect(client.get("value"), value)

    client.set("number", 10)
    expect(client.incr("number", 5), 15)
    expect(client.decr("number", 6), 9)
    expect(client.get("number"), 9)

    expect(list(client.set_multi(MANY)), [])
    expect(client.get_multi([*MANY, "absent"]), MANY)
    expect(client.delete(min(MANY)), True)
    expect(client.get(min(MANY)), None)
    client.flush_all()
    expect(client.get_multi(list(MANY)), {})
    client.set("a", b"b")


def append_and_touch(client: Any) -> None:
    expect(client.append("a", b"c"), True)
    expect(client.prepend("a", b"a"), True)
    expect(client.get("a"), b"abc")
    expect(client.touch("a", 100), True)
    expect(client.touch("absent", 100), False)


def compare_and_swap(client: Any, swap: Callable[[bytes, Any], Any]) -> None:
    _, cas = client.gets("a")
    expect(swap(b"swapped", cas), True)
    expect(swap(b"late", cas), False)
    expect(client.get("a"), b"swapped")


def with_pymemcache(port: int) -> None:
    from pymemcache import Client, MemcacheServerError, serde

    client = Client(
        (HOST, port), serde=serde.pickle_serde, default_noreply=False
    )
    common(client)
    append_and_touch(client)
    compare_and_swap(client, lambda value, cas: client.cas("a", value, cas))
    expect_error(MemcacheServerError, lambda: client.set("a", OVERSIZED))
    expect(client.get("a"), None)
    client.set("quiet", b"kept", noreply=True)
    client.add("quiet", b"refused", noreply=True)
    expect(client.get("quiet"), b"kept")
    expect(client.version()[:4], b"1.6.")
    expect(client.stats()[b"get_hits"] > len(MANY), True)
    expect(client.stats("settings")[b"item_size_max"], 1 << 20)


def with_bmemcached(port: int, *login: str) -> None:
    import bmemcached
    from bmemcached.exceptions import MemcachedException

    client = bmemcached.Client([f"{HOST}:{port}"], *login)
    common(client)
    compare_and_swap(client, lambda value, cas: client.cas("a", value, cas))
    expect_error(MemcachedException, lambda: client.set("a", OVERSIZED))
    expect(client.get("a"), None)
    (stats,) = client.stats().values()
    expect(int(stats["get_hits"]) > len(MANY), True)


def with_pylibmc(port: int, binary: bool, *login: str) -> None:
    import pylibmc

    client = pylibmc.Client(
        [f"{HOST}:{port}"],
        binary=binary,
        behaviors={"cas": True, "tcp_nodelay": True},
        **dict(zip(("username", "password"), login)),
    )
    common(client)
    append_and_touch(client)
    compare_and_swap(client, lambda value, cas: client.cas("a", value, cas))
    expect_error(pylibmc.TooBig, lambda: client.set("a", OVERSIZED))
    expect(client.get("a"), None)
    ((_, stats),) = client.get_stats()
    expect(int(stats["get_hits"]) > len(MANY), True)


def main(name: str, port: str, *login: str) -> None:
    clients: dict[str, Callable[[], None]] = {
        "pymemcache": lambda: with_pymemcache(int(port)),
        "bmemcached": lambda: with_bmemcached(int(port), *login),
        "pylibmc-text": lambda: with_pylibmc(int(port), False),
        "pylibmc-binary": lambda: with_pylibmc(int(port), True, *login),
    }
    clients[name]()
    print("passed")


if __name__ == "__main__":
    main(*sys.argv[1:])
