"""Threads for one large run.

Work is cut into parts by its size alone, so the thread count cannot change a single bit.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dkrun.numerics.compiled import Entries

#: Fewer items than this are done before a thread has woken up.
_SMALLEST_PART = 60_000
_MOST_PARTS = 8


class Threads:
    """Runs kernels, which release the GIL, on the parts of `size` items of relative `cost`."""

    def __init__(self, size: int, threads: int, cost: int = 1) -> None:
        self.parts = min(1 << max(size * cost // _SMALLEST_PART, 1).bit_length() - 1, _MOST_PARTS)
        self.threads = min(threads, self.parts)
        self._entries = Entries()
        self._size = -1
        self.resize(size)

    def resize(self, size: int) -> None:
        """Share out another number of items among the same parts."""
        if size != self._size:
            self._size, self._ranges = size, self.split(size, 1024)

    def split(self, count: int, multiple: int = 1) -> list[tuple[int, int]]:
        """Cut range(count) into the parts, at multiples of `multiple`."""
        cuts = [count * part // self.parts // multiple * multiple for part in range(self.parts)]
        return list(itertools.pairwise([*cuts, count]))

    def each(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The results of kernel(*arguments, part, start, stop) for every part."""
        if self.parts == 1:
            return [self._entries.call(kernel, *arguments, 0, *self._ranges[0])]
        function = self._entries.of(kernel, *arguments, 0, 0, 0)
        ranges = enumerate(self._ranges)
        return self.run([functools.partial(function, *arguments, p, *span) for p, span in ranges])

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """The results of independent jobs, in order."""
        if self.threads == 1:
            return _in_turn(jobs)
        cuts = [len(jobs) * thread // self.threads for thread in range(self.threads + 1)]
        mine, *others = (jobs[start:stop] for start, stop in itertools.pairwise(cuts))
        waiting = [_pool().submit(_in_turn, share) for share in others]
        return _in_turn(mine) + [result for future in waiting for result in future.result()]


def _in_turn(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    return [job() for job in jobs]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_PARTS - 1, thread_name_prefix="dkrun")
