"""Ctrl-C and SIGTERM as exceptions that cannot get lost, so that a run stops with a checkpoint."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], None]]:
    """Make both unwind the stack, unless the program has its own handlers.

    Python ignores an exception that is raised within a garbage collector's callback, and JAX has
    one. So this yields a function that raises it again.
    """
    received: list[int] = []

    def stop_if_asked() -> None:
        if signal.SIGTERM in received:
            raise SystemExit(128 + signal.SIGTERM)
        if received:
            raise KeyboardInterrupt

    def handle(number: int, _frame: Any) -> None:
        received.append(number)
        stop_if_asked()

    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = {
        number: default
        for number, default in DEFAULT_HANDLERS.items()
        if in_main_thread and signal.getsignal(number) == default
    }
    try:
        for number in ours:
            signal.signal(number, handle)
        yield stop_if_asked
    finally:
        for number, default in ours.items():
            signal.signal(number, default)  # type: ignore[arg-type]
