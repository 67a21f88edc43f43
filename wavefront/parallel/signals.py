"""Signals, noted when they come and acted on where all ranks can stop together."""

from __future__ import annotations

import signal
import threading
from typing import Any


class Signals:
    def __init__(self) -> None:
        self.noted: list[int] = []
        self.interrupted = False
        self.deferring = True  # else Ctrl-C raises at once
        self._former: dict[int, Any] = {}

    def watch(self, *numbers: int) -> None:
        """Take these signals over. Python allows that only in the main thread."""
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                self._former[number] = signal.signal(number, self._handle)

    def unwatch(self, *numbers: int) -> None:
        for number in numbers:
            if (former := self._former.pop(number, None)) is not None:
                signal.signal(number, former)
        self.forget(*numbers)

    def forget(self, *numbers: int) -> None:
        self.noted[:] = [number for number in self.noted if number not in numbers]

    def note(self, number: int) -> None:
        self.noted.append(number)
        self.interrupted |= number == signal.SIGINT

    def _handle(self, number: int, frame: object) -> None:
        self.note(number)
        if number == signal.SIGINT and not self.deferring:
            self.deferring = True  # a second Ctrl-C must not break off the farewell to the others
            raise KeyboardInterrupt
