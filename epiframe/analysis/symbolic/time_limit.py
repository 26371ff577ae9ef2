"""Runs work that may never finish."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

Outcome = TypeVar("Outcome")


class OutOfTime(BaseException):
    """Not an `Exception`, so that SymPy's own handlers let it through."""


def within(seconds: float, work: Callable[[], Outcome]) -> Outcome | None:
    """The result, or None if SymPy cannot do it. Raises `OutOfTime` after `seconds`.

    Signals do not exist on Windows or outside the main thread, and a process would have to import SymPy
    again. So the work runs in a thread, into which the exception is sent.
    """
    outcomes: list[Outcome | None] = []

    def run() -> None:
        try:
            try:
                outcomes.append(work())
            except Exception:  # SymPy refuses what it cannot handle in many ways.
                outcomes.append(None)
        except OutOfTime:
            pass

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        thread.join(seconds)
    finally:
        if not outcomes:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(OutOfTime)
            )
            thread.join(0.2)
    if not outcomes:
        raise OutOfTime
    return outcomes[0]
