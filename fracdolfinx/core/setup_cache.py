"""What the set-up of one run has found, for a series of nearly equal runs to share."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class SetupCache:
    """Its owner decides which runs are near enough, and calls `forget` when they are not."""

    def __init__(self) -> None:
        self._found: dict[Any, Any] = {}
        self._done: set[Any] = set()
        self._space: object = None

    def serve(self, space: object) -> None:
        """Begin a run on this space. What was found on another does not hold here."""
        if self._space not in (None, space):
            self._found = {}
        self._space = space

    def recall(self, key: Any, find: Callable[[], T]) -> T:
        """The result of `find`, which is called only the first time. All ranks give one key."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def once(self, key: Any, action: Callable[[], None]) -> None:
        """Do what the series needs only the first time, however far its runs are apart."""
        if key not in self._done:
            action()
            self._done.add(key)

    def forget(self) -> None:
        """Drop all that was found."""
        self._found = {}
