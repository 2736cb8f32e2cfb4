"""Putting off Ctrl-C, so that it is not lost, and no worker or job is started and then lost track of."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[Callable[[], None]]:
    """Ctrl-C takes effect after this block, or earlier where the block calls the function that it is given."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield lambda: None
        return
    pressed: list[bool] = []

    def heed() -> None:
        if pressed:
            pressed.clear()
            ours = signal.signal(signal.SIGINT, before)
            try:
                signal.raise_signal(signal.SIGINT)
            finally:
                signal.signal(signal.SIGINT, ours)

    before = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield heed
    finally:
        signal.signal(signal.SIGINT, before)
        if pressed:
            signal.raise_signal(signal.SIGINT)
