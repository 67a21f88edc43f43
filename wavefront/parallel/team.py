"""The ranks of a job. Rank 0 leads, and the others serve its engines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Team:
    rank, size = 0, 1

    @staticmethod
    def alone() -> Team:
        return Team()

    @staticmethod
    def of(comm: Any = None) -> Team:
        return Team()

    def lead(self, job: Callable[[], Result]) -> Result:
        return job()
