"""Answers that are kept because they are dear, and can be found again."""

import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

Answer = TypeVar("Answer")


class LastAnswers(Generic[Answer]):
    """The answer to each owner's latest question. It must not hold its owner, which would then never be freed."""

    def __init__(self) -> None:
        self._kept: weakref.WeakKeyDictionary[object, tuple[object, Answer]] = weakref.WeakKeyDictionary()

    def get(self, owner: object, question: object, find: Callable[[], Answer]) -> Answer:
        kept = self._kept.get(owner)
        if kept is None or kept[0] != question:
            kept = self._kept[owner] = (question, find())
        return kept[1]


class TravelsLight:
    """Its pickle leaves out the cached properties that are named in ``left_behind``."""

    left_behind: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in self.left_behind}
