"""Putting off Ctrl-C and SIGTERM until the run is at a point where it can stop cleanly."""

import signal
import threading
from typing import Any, Self


class Signals:
    """While entered, a signal only sets `received`. A second Ctrl-C interrupts at once.

    Handlers that the program installed itself are left alone.
    """

    def __init__(self, *, terminate: bool = False) -> None:
        self.received = False
        self._terminate = terminate
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.getsignal(number)
                fatal = self._terminate and number == signal.SIGTERM and handler == signal.SIG_DFL
                if fatal or handler is signal.default_int_handler:
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: object) -> None:
        if self.received and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = True

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
