"""Records that hold the numbers of one problem, or those of many with a leading axis of problems."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np


class ByProblem:
    """An array has a row for each problem if it has more axes than `AXES` says. Otherwise all the problems share it.

    Methods that take rows of candidates broadcast against either. So `of(candidates.problem)` lines the numbers up with
    the candidates, and one call then serves all the problems.
    """

    AXES: ClassVar[dict[str, int]]  # the attributes that may differ among problems, with their axes for one problem

    def of(self, problem: np.ndarray | int) -> Self:
        """With a row for each of these problems, or with the numbers of one."""
        own: dict[str, Any] = {}
        for name, axes in self.AXES.items():
            if isinstance(value := getattr(self, name), np.ndarray) and value.ndim > axes:
                own[name] = value.take(problem, axis=0)
            elif isinstance(value, ByProblem) and (its_own := value.of(problem)) is not value:
                own[name] = its_own
        return self._with(own) if own else self

    @classmethod
    def joined(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        """Of all the parts' problems. Whatever is not in `AXES` is the first part's, and must suit them all."""
        rows = {name: _joined([getattr(part, name) for part in parts], axes, counts) for name, axes in cls.AXES.items()}
        return parts[0]._with(rows)

    def _with(self, attributes: dict[str, Any]) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **attributes)
        return changed


def _joined(values: list[Any], axes: int, counts: Sequence[int]) -> Any:
    if isinstance(values[0], ByProblem):
        return type(values[0]).joined(values, counts)
    if all(each is values[0] for each in values) and getattr(values[0], "ndim", 0) <= axes:
        return values[0]
    arrays = map(np.asarray, values)
    return np.concatenate(
        [each if each.ndim > axes else each[None].repeat(count, 0) for each, count in zip(arrays, counts, strict=True)]
    )
