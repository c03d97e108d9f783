"""The programs that a process holds in memory. Those that were used last stay."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Generic, TypeVar

Entry = TypeVar("Entry")

# The most programs that are held. One that is dropped comes back from the store in under a second.
MOST_HELD = 256
# So many are always held, which is more than any one call needs.
LEAST_HELD = 32
# Each kernel takes memory maps, and Linux kills a process that runs out of them. Half of the
# programs are dropped once the process has used this share of its maps.
MAP_SHARE = 0.5
# The maps are counted once in this many new programs, since that takes some milliseconds.
COUNT_EVERY = 4


class Held(Generic[Entry]):
    """A bounded cache that makes each entry once, and again if it `is_spoilt`."""

    def __init__(self, is_spoilt: Callable[[Entry], bool]) -> None:
        self.is_spoilt, self.made = is_spoilt, 0
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        # A hit waits only for the first lock, and so never for another thread's trace.
        self._changing, self._making = threading.Lock(), threading.RLock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Any, make: Callable[[Any], Entry]) -> Entry:
        if (entry := self._find(key)) is not None:
            return entry
        with self._making:
            if (entry := self._find(key)) is None:
                entry, self.made = make(key), self.made + 1
                is_crowded = self.made % COUNT_EVERY == 0 and _share_of_maps() > MAP_SHARE
                with self._changing:
                    self._entries[key] = entry
                    self._entries.move_to_end(key)
                    room = max(len(self) // 2, LEAST_HELD) if is_crowded else MOST_HELD
                    while len(self) > room:
                        self._entries.popitem(last=False)
            return entry

    def cache_clear(self) -> None:
        with self._changing:
            self._entries.clear()

    def _find(self, key: Hashable) -> Entry | None:
        with self._changing:
            if (entry := self._entries.get(key)) is None or self.is_spoilt(entry):
                return None
            self._entries.move_to_end(key)
            return entry


def _share_of_maps() -> float:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0.0
