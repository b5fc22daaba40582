"""The last result of a computation, kept until its data change."""

from __future__ import annotations

from collections.abc import Callable, Hashable


class Memo[T]:
    """Caches one result. Its key must hold everything that the result depends on."""

    def __init__(self) -> None:
        self._kept: tuple[Hashable, T] | None = None

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if self._kept is None or self._kept[0] != key:
            self.clear()  # first, so that the old result and the new are not in memory together
            self._kept = key, compute()
        return self._kept[1]

    def clear(self) -> None:
        self._kept = None
