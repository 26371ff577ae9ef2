"""From a model file's entries under `series` and `events` to their parts."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import date, datetime, time
from itertools import pairwise
from pathlib import Path
from typing import Any

from epiframe.data import read_series
from epiframe.data.cells import shown
from epiframe.data.series import TimeSeries
from epiframe.errors import Faults, InputError, located, remark, unknown
from epiframe.expressions import Expr, Number
from epiframe.expressions.parser import parse_condition
from epiframe.expressions.tokens import family_of
from epiframe.model.entries import EventEntry, SeriesEntry
from epiframe.model.events import Event, Moment
from epiframe.model.indexing import Member, members, pick
from epiframe.model.parts import FrozenDict
from epiframe.model.series import Series
from epiframe.schema import is_pandas

MOST_POINTS = 100_000
# Each formula among a series' values has a table as long as the series.
MOST_FORMULAS = 200
# Where this share of the steps in time are alike, a longer one is taken for missing rows.
EVEN_SHARE = 0.9
# Calendar months and years differ in length by less than this factor.
LONGER = 1.5
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
# Dates in other forms, which would pass for a division or a subtraction.
_OTHER_DATE = re.compile(
    r"""(19|20)\d\d ([-/.]) \d\d? \2 \d\d?
      | \d\d? ([-/.]) \d\d? \3 (19|20)\d\d
      | \d\d / \d\d / \d\d
      | (19|20)\d\d - (0\d|1[0-2])""",
    re.VERBOSE,
)

FormulaReader = Callable[[Any, Member, str], Expr]


def as_date(value: Any) -> datetime | None:
    """The date that `value` is, if it is one. As a formula, 2020-03-01 would be the number 2016."""
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.time())
    if isinstance(value, date):
        return datetime.combine(value, time())
    if not isinstance(value, str):
        return None
    if not _ISO_DATE.fullmatch(value.strip()):
        if _OTHER_DATE.fullmatch(value.strip()):
            raise InputError(f"{value} looks like a date; write it as year-month-day, such as 2020-03-01")
        return None
    try:
        return datetime.fromisoformat(value.strip())
    except ValueError:
        raise InputError(f"{value} is not a date; write year-month-day") from None


def read_one_series(
    entry: SeriesEntry, member: Member, folder: Path, time_unit: str, formula: FormulaReader
) -> Series:
    if (entry.file is None) == (entry.times is None and entry.values is None):
        raise InputError("needs either `file`, or `times` and `values`")
    if entry.file is not None:
        times, values = _from_file(entry, member, folder / entry.file, time_unit)
    else:
        times, values = _from_lists(entry, member, formula)
    return Series(times, values, entry.between, member.label(entry.label), entry.unit)


def _as_lists(given: Any) -> Any:
    """pandas' and NumPy's containers as Python's, with None where pandas has a gap."""
    if is_pandas(given) and given.ndim == 2:
        given = dict(given.items())
    if isinstance(given, Mapping):
        return {label: _as_lists(own) for label, own in given.items()}
    if isinstance(given, list | tuple):
        return [_as_lists(own) if is_pandas(own) else own for own in given]
    if hasattr(given, "isna"):
        return [None if is_gap else item for item, is_gap in zip(given.tolist(), given.isna(), strict=True)]
    return given.tolist() if hasattr(given, "tolist") else given


def _own_list(given: Any, member: Member, key: str) -> list[Any]:
    """The member's list, from one that all share or from one for each label."""
    if is_pandas(given) and given.shape[1:] == (1,) and not member.labels:
        given = given.iloc[:, 0]
    given = _as_lists(given)
    nested = isinstance(given, list | tuple) and any(isinstance(item, list | tuple) for item in given)
    with located(key):
        own = pick(given, member) if nested or isinstance(given, Mapping) else given
        if not isinstance(own, list | tuple) or not 0 < len(own) <= MOST_POINTS:
            raise InputError(f"should be a list of 1 to {MOST_POINTS:,} entries")
    return list(own)


def _from_lists(entry: SeriesEntry, member: Member, formula: FormulaReader) -> tuple[Any, tuple[Expr, ...]]:
    times: list[Any] = [_stamp(given) for given in _own_list(entry.times, member, "times")]
    given = _own_list(entry.values, member, "values")
    if len(given) != len(times):
        raise InputError(f"has {len(given)} for {len(times)} times; give one for each", "values")
    if len(set(map(type, times))) > 1:
        raise InputError("mixes dates and numbers; use one kind", "times")
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise InputError(f"{shown(later)} comes after {shown(earlier)}; sort them, each once", "times")
    values = []
    for stamp, value in zip(times, given, strict=True):
        if value is None or value == "" or value != value:
            raise InputError(
                f"the one for {shown(stamp)} is missing; fill it in, or drop that time", "values"
            )
        plain = type(value) is float and math.isfinite(value)
        values.append(Number(value) if plain else formula(value, member, "values"))
    if len({value for value in values if not isinstance(value, Number)}) > MOST_FORMULAS:
        raise InputError(f"has more than the limit of {MOST_FORMULAS} formulas; use fewer times", "values")
    return tuple(times), tuple(values)


def _stamp(given: Any) -> float | datetime:
    with located("times"):
        if given is None:
            raise InputError("one is missing; fill it in, or drop its value")
        if day := as_date(given):
            return day
        if isinstance(given, bool) or not isinstance(given, int | float) or not math.isfinite(given):
            raise InputError(f"should be numbers, or dates such as 2020-03-01, not {given!r:.40}")
    return float(given)


def _from_file(
    entry: SeriesEntry, member: Member, path: Path, time_unit: str
) -> tuple[Any, tuple[Expr, ...]]:
    label = ",".join(member.labels)
    where = dict(entry.where)
    if entry.by is not None:
        if len(entry.by) != len(member.labels):
            raise InputError('needs one column for each index of the name, as in "doses[age]"', "by")
        where |= {column: (own,) for column, own in zip(entry.by, member.labels, strict=True)}
    if entry.column is not None:
        with located("column"):
            column = str(pick(entry.column, member))
    else:
        column = label if label and entry.by is None else family_of(member.name)
    settings = entry.model_copy(update={"where": where})
    read = read_series(path, [column], settings, finds_time=entry.time is None)
    with located(file=path):
        _check_rows(read, column)
    for warning in (*read.reading.warnings, *_other_unit(read, time_unit), *_missing_rows(read)):
        remark(f"{path.name}: {warning}")
    return tuple(read.stamps), tuple(Number(float(value)) for value in read.columns[column])


def _check_rows(read: TimeSeries, column: str) -> None:
    if len(read.stamps) > MOST_POINTS:
        raise InputError(f"has more than the limit of {MOST_POINTS:,} times; cut it with `start` and `until`")
    for stamp, row, value in zip(read.stamps, read.rows, read.columns[column], strict=True):
        if math.isnan(value):
            raise InputError(
                f"'{column}' has no value for {shown(stamp)}. Fill it in, or delete the row so that the "
                "series goes on from its neighbours",
                f"row {row}",
            )
    if len(set(read.stamps)) < len(read.stamps):
        raise InputError('a series has one value at each time; use `where`, or aggregate = "sum"')
    # Newest first is an order too. Anything else is more likely a mistyped time than a shuffled table.
    by_row: list[tuple[int, Any]] = sorted(zip(read.rows, read.stamps, strict=True))
    rising = [later > earlier for (_, earlier), (_, later) in pairwise(by_row)]
    if len(set(rising)) > 1:
        odd = rising.index(rising.count(True) < len(rising) / 2)
        (row, first), (_, second) = by_row[odd : odd + 2]
        raise InputError(
            f"the time {shown(first)} and the next, {shown(second)}, are out of order; correct them, or sort "
            "the rows",
            f"row {row}",
        )


def _other_unit(read: TimeSeries, time_unit: str) -> Iterator[str]:
    if read.counts is not None and read.counts[0] != time_unit:
        unit, sign = read.counts
        yield (
            f"the times ({sign}) seem to be {unit}s, but are read as {time_unit}s, the model's time_unit. "
            f"Write them in {time_unit}s, or as dates"
        )


def _missing_rows(read: TimeSeries) -> Iterator[str]:
    stamps: Sequence[Any] = read.stamps
    steps = [later - earlier for earlier, later in pairwise(stamps)]
    usual = Counter(steps).most_common(1)[0][0] if steps else 0
    long = [k for k, step in enumerate(steps) if step > LONGER * usual]
    if long and len(long) <= (1 - EVEN_SHARE) * len(steps):
        yield (
            f"the series has {len(long)} gap(s), the first from {shown(stamps[long[0]])} to "
            f"{shown(stamps[long[0] + 1])}, which are bridged like any other step. Add the rows if they exist"
        )


def read_event(entry: EventEntry, member: Member, settable: Collection[str], formula: FormulaReader) -> Event:
    """`settable` are the names of the compartments and parameters."""

    def moment(given: Any, key: str) -> Moment:
        with located(key):
            day = as_date(given)
        return day or formula(given, member, key)

    if (entry.at is None) == (entry.when is None):
        raise InputError('needs either `at`, a time, or `when`, a condition such as "I >= 100"')
    if entry.at is None and entry.every is not None:
        raise InputError("goes with `at`; with `when`, the event happens each time anyway", "every")
    if entry.every is None and entry.until is not None:
        advice = "add that, or remove this" if entry.at else 'with `when`, add "and t < ..." to the condition'
        raise InputError(f"goes with `every`; {advice}", "until")
    if entry.at is not None and entry.at_start:
        raise InputError("goes with `when`; with `at`, give the time of the start", "at_start")
    with located("when"):
        when = None if entry.when is None else parse_condition(entry.when, member.groups)
    return Event(
        changes=_changes(entry.changes, member, settable, formula),
        at=tuple(dict.fromkeys(moment(given, "at") for given in entry.at or ())),
        every=None if entry.every is None else formula(entry.every, member, "every"),
        until=None if entry.until is None else moment(entry.until, "until"),
        when=when,
        at_start=entry.at_start,
        label=member.label(entry.label),
    )


def _changes(
    given: Mapping[str, Any], event: Member, settable: Collection[str], formula: FormulaReader
) -> Mapping[str, Expr]:
    changes = {}
    with Faults() as faults:
        last: dict[str, tuple[str, Member]] = {}
        for key in given:
            with faults.at(f"set.{key}"):
                last |= {member.name: (key, member) for member in _targets(key, event)}
        # A later key may single out a member, such as the youngest, for whom S[age - 1] makes no sense.
        for name, (key, member) in last.items():
            with faults.at(f"set.{key}"):
                if name not in settable:
                    raise InputError(unknown("compartment or parameter", name, sorted(settable)))
                changes[name] = formula(pick(given[key], member), member, "")
    return FrozenDict(changes)


def _targets(key: str, event: Member) -> list[Member]:
    """The members that `key` stands for. In an event for each label, its index means that label."""
    own = event.groups.bound
    return [
        member
        for member in members(key, event.groups)
        if all(member.groups.bound[index] == own[index] for index in own)
    ]
