"""The failures that users see, each with its exit status."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True, slots=True)
class Place:
    """A position in a file or in an option's text. Line 0 means the whole of it."""

    source: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source


class WavefrontError(Exception):
    """Base of the failures that Wavefront reports. They are raised on all ranks together."""

    exit_status = 1

    def detached(self) -> Self:
        """Drop the frames that it came through. If it is kept, they keep a whole chain alive."""
        self.__cause__ = self.__context__ = None
        return self.with_traceback(None)


class InputError(WavefrontError, ValueError):
    """A model, property, file or setting is wrong. The message names the place and the cause."""

    exit_status = 2

    def __init__(self, cause: str, place: Place | None = None) -> None:
        super().__init__(f"{place}: {cause}" if place else cause)


class NotConvergedError(WavefrontError):
    """The tolerance was not met. `result` holds the last iterate's figures, if there are any."""

    exit_status = 3

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


class TooLargeError(WavefrontError):
    """The job does not fit in memory or passes a stated limit. Raised before allocating."""

    exit_status = 4


class CheckpointedError(WavefrontError):
    """A signal stopped the job after a checkpoint was saved."""

    exit_status = 75
