"""The errors a user can meet, and a collector that reports all of a file's faults at once."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

MOST_FAULTS_SHOWN = 30


class EpiframeError(Exception):
    """Base of every error that is meant for the user's eyes."""

    exit_code = 2


class EpiframeWarning(UserWarning):
    """A reason not to take a result at face value. Each is in the result's `warnings` too."""


def warn(texts: Iterable[str], stacklevel: int) -> None:
    """Passes a result's warnings on to Python's. `stacklevel` counts from the caller, as in `warnings`."""
    for text in texts:
        warnings.warn(text, EpiframeWarning, stacklevel=stacklevel + 1)


_remarks: ContextVar[dict[str, None] | None] = ContextVar("remarks", default=None)


def remark(text: str) -> None:
    """Warns of how an input was read. A study lists it among its warnings; otherwise it goes to Python's."""
    collected = _remarks.get()
    if collected is None:
        warn([text], stacklevel=2)
    else:
        collected[text] = None


@contextmanager
def collecting_remarks() -> Iterator[dict[str, None]]:
    """Each remark that is made inside, once."""
    collected: dict[str, None] = {}
    token = _remarks.set(collected)
    try:
        yield collected
    finally:
        _remarks.reset(token)


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input. The message says how to put it right."""

    message: str
    place: str = ""
    file: str = ""

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.place, self.message) if part)


class InputError(EpiframeError, ValueError):
    """A model, a study or a data file is wrong."""

    def __init__(self, faults: str | Iterable[Fault], place: str = "", file: str | Path = "") -> None:
        self.faults = (Fault(faults, place, str(file)),) if isinstance(faults, str) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        lines = [f"{len(self.faults)} faults:", *(f"- {fault}" for fault in self.faults[:MOST_FAULTS_SHOWN])]
        if len(self.faults) > MOST_FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - MOST_FAULTS_SHOWN} more")
        return "\n".join(lines)


class NoSolutionError(EpiframeError, RuntimeError):
    """The input is well formed, but no answer was found that passes verification."""

    exit_code = 3

    def __init__(self, message: str, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate


class EventError(InputError, NoSolutionError):
    """An event cannot happen as written. That is the model's fault, but to a search it is one bad point."""

    exit_code = 2


class InfeasibleError(NoSolutionError):
    """No policy meets the constraints. `broken` has the text of those that the closest one breaks most."""

    def __init__(self, message: str, last_iterate: Any = None, broken: Iterable[str] = ()) -> None:
        super().__init__(message, last_iterate)
        self.broken = tuple(broken)


def reworded(error: NoSolutionError, message: str) -> NoSolutionError:
    """An error of the same kind, which carries all that this one does."""
    other = copy(error)
    other.args = (message,)
    if isinstance(other, InputError):
        other.faults = (Fault(message),)
    return other


@contextmanager
def located(place: str = "", file: str | Path = "") -> Iterator[None]:
    """Put faults raised inside under the key `place` of `file`, unless they already name a file."""
    try:
        yield
    except InputError as error:
        raise InputError(
            fault
            if fault.file
            else replace(fault, place=".".join(filter(None, (place, fault.place))), file=str(file))
            for fault in error.faults
        ) from None


@contextmanager
def blaming(name: str, kind: str = "backend") -> Iterator[None]:
    """A plugin's crash is reported under its name, as one more way of not finding a solution."""
    try:
        yield
    except EpiframeError:
        raise
    except Exception as error:
        raise NoSolutionError(f"the {kind} '{name}' crashed: {type(error).__name__}: {error}") from error


class Faults:
    """Collects faults while checking goes on; leaving its `with` block raises them together."""

    def __init__(self) -> None:
        self._found: dict[Fault, None] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def __enter__(self) -> "Faults":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            self._found.update(dict.fromkeys(error.faults))
        elif error is not None:
            return
        if self._found:
            raise InputError(self._found) from None

    def add(self, message: str, place: str = "") -> None:
        self._found[Fault(message, place)] = None

    @contextmanager
    def at(self, place: str = "") -> Iterator[None]:
        """Note the faults raised inside, under the key `place`, and carry on."""
        try:
            with located(place):
                yield
        except InputError as error:
            self._found.update(dict.fromkeys(error.faults))


def printable(text: str) -> str:
    """Without the control characters by which a label could steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def unknown(kind: str, name: str, valid: Iterable[str]) -> str:
    """The message for a name that is not among `valid`, with the nearest one that is."""
    names = list(valid)
    same_letters = [other for other in names if sorted(other.casefold()) == sorted(name.casefold())]
    nearest = same_letters or get_close_matches(name[:200], names, n=1, cutoff=0.6)
    opening = f"unknown {kind} '{name[:200]}'"
    if nearest:
        return f"{opening}; did you mean '{nearest[0]}'?"
    if not names:
        return f"{opening}; none is declared"
    return f"{opening}; choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"
