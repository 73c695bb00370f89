"""Remember what planning has found, without keeping the problem's data alive."""

import functools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Remembered(Generic[T]):
    """The latest results by key. An ordinary cache would also hold the arguments."""

    def __init__(self, size: int) -> None:
        self._slots: Callable[[Hashable], list[T]] = functools.lru_cache(size)(lambda _: [])

    def __call__(self, key: Hashable, find: Callable[[], T]) -> T:
        if not (slot := self._slots(key)):
            slot.append(find())
        return slot[0]
