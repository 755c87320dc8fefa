#!/usr/bin/python3
"""Spreads keys over ripcache nodes in the client, by ketama consistent hashing (Debian's python3-pylibmc).

Usage: hashing_client.py HOST:PORT...
It reads lines of `set KEY VALUE`, `get KEY` or `delete KEY`, and answers each with a line.
"""

import sys

import pylibmc


class Cluster:
    """A cache in which a dead node costs only misses, and never serves what this client changed meanwhile."""

    # Past this, a write to a dead node raises, and the caller must not take it as done.
    OWED_MAX = 100_000

    def __init__(self, nodes: list[str]) -> None:
        # Without `remove_failed`, a dead node's keys stay its own, so no key ever has a copy on two nodes.
        behaviors = {"ketama": True, "tcp_nodelay": True, "connect_timeout": 1000, "retry_timeout": 1}
        self.client = pylibmc.Client(nodes, binary=True, behaviors=behaviors)
        # Keys whose write did not arrive. With several writers, keep them in a shared queue.
        self.owed: set[str] = set()

    def get(self, key: str) -> bytes | None:
        if key in self.owed:
            self.delete(key)
            return None
        try:
            value: bytes | None = self.client.get(key)
        except pylibmc.Error:
            return None
        return value

    def set(self, key: str, value: bytes) -> bool:
        return self._write(key, value)

    def delete(self, key: str) -> bool:
        return self._write(key, None)

    def _write(self, key: str, value: bytes | None) -> bool:
        """Returns whether the node took it. If not, the key misses until a later write or delete arrives."""
        try:
            if value is None:
                self.client.delete(key)
            else:
                self.client.set(key, value)
        except pylibmc.Error:
            if key not in self.owed and len(self.owed) >= self.OWED_MAX:
                raise
            self.owed.add(key)
            return False
        self.owed.discard(key)
        return True


def answer(cluster: Cluster, line: str) -> str:
    match line.split(maxsplit=2):
        case ["set", key, value]:
            return "OK" if cluster.set(key, value.encode()) else "NODE DOWN"
        case ["delete", key]:
            return "OK" if cluster.delete(key) else "NODE DOWN"
        case ["get", key]:
            found = cluster.get(key)
            return "MISS" if found is None else f"HIT {found.decode(errors='replace')}"
        case _:
            return "ERROR write `set KEY VALUE`, `get KEY` or `delete KEY`"


def main(nodes: list[str]) -> None:
    if not nodes:
        sys.exit(__doc__)
    cluster = Cluster(nodes)
    for line in sys.stdin:
        print(answer(cluster, line.strip()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
