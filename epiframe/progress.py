"""Long work says how far it is; whoever runs it decides whether to show that."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("progress_listener", default=None)
_context: ContextVar[tuple[str, ...]] = ContextVar("progress_context", default=())


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Put `name` before everything that is reported inside."""
    token = _context.set((*_context.get(), name))
    try:
        report_progress()
        yield
    finally:
        _context.reset(token)


def report_progress(*status: str) -> None:
    if listener := _listener.get():
        listener(": ".join((*_context.get(), *status)))
