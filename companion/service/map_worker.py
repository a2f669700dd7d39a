"""The map process: the map tier and its file. Its argument is its socket to the daemon."""

import select
import socket
import sys
from contextlib import closing, suppress

import cv2

from companion.mapping.tier import MapTier
from companion.service.map_process import MapAnswer, MapSetup, MapTask, MapWithdrawal
from companion.service.map_store import MapStore
from companion.service.memory import HeapTrimmer, keep_freed_memory
from companion.service.processes import Channel, die_with_parent

_IDLE_WAIT_S = 1.0  # after a landing no snapshot may come, and the map must be saved before the battery is pulled


def _serve(channel: Channel, setup: MapSetup, items: list[object]) -> None:
    with closing(MapStore(setup)) as store:
        tier, heap = MapTier(store.read()), HeapTrimmer()
        with suppress(EOFError):
            while True:
                for task in items:
                    if isinstance(task, MapWithdrawal):
                        tier.withdraw(task.since_ns)
                    elif isinstance(task, MapTask):
                        fix = tier.add(task.snapshot, task.placement)
                        channel.send(MapAnswer(fix, tier.state, tier.take_events() + store.take_events()))
                if store.is_due:
                    store.save(tier)
                heap.trim_if_due()
                items = _next_items(channel)
        store.save(tier)


def _next_items(channel: Channel) -> list[object]:
    select.select([channel], [channel] * channel.flush(), [], _IDLE_WAIT_S)
    return channel.receive()


def main() -> None:
    die_with_parent()
    cv2.setNumThreads(1)
    keep_freed_memory()
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    with suppress(EOFError):
        while not (items := _next_items(channel)):
            pass
        setup, *tasks = items
        assert isinstance(setup, MapSetup)
        _serve(channel, setup, tasks)


if __name__ == "__main__":
    main()
