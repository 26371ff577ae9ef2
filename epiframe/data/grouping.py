"""Rows that share a time: a fault, parts to add up, or replicates. A total among them is no part."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from epiframe.data.cells import Row, shown
from epiframe.data.clock import Stamp
from epiframe.data.numbers import is_missing, readings
from epiframe.data.table import Table
from epiframe.data.totals import find_totals
from epiframe.data.words import is_total_label
from epiframe.errors import Fault, InputError

# Where the labels are so various that members by times would be emptier than this, they name no members.
LEAST_FILLED = 0.1

Groups = Mapping[Stamp, list[Row]]
# The labels of a row, and how many rows of its time had them before.
Member = tuple[tuple[str, ...], int]


class RepeatedTime(Fault):
    """Several rows have one time, and no setting says what to do with them."""


def refuse_repeats(groups: Groups, table: Table) -> None:
    for stamp, rows in groups.items():
        if len(rows) > 1:
            numbers = ", ".join(str(row.number) for row in rows[:6])
            message = (
                f"the time {shown(stamp)} appears {len(rows)} times (rows {numbers}). Add them up with "
                'aggregate = "sum", fit each with aggregate = "replicates", count them with '
                f'aggregate = "count", or keep some with `where`{_example_of_where(rows, table)}'
            )
            raise InputError([RepeatedTime(message)])


def _example_of_where(rows: Sequence[Row], table: Table) -> str:
    """Names the first column of labels that tells these rows apart."""
    for position in _telling_columns([list(rows)], table, ()):
        return f', as in where = {{ "{table.names[position]}" = "{shown(rows[0][position])}" }}'
    return ""


def _telling_columns(groups: Sequence[list[Row]], table: Table, taken: Sequence[int]) -> list[int]:
    """The columns of text that differ among the rows of one time."""
    telling = []
    for position in (k for k in range(len(table.names)) if k not in taken):
        varying = next(
            (rows for rows in groups if any(row[position] != rows[0][position] for row in rows)), ()
        )
        if any(not (readings(row[position]) or is_missing(row[position])) for row in varying):
            telling.append(position)
    return telling


def without_totals(groups: Groups, table: Table, position: int, mark: str, times: Sequence[int]) -> Groups:
    """Leaves out a member that is the sum of others at all times. `position` is the column of the values."""
    columns = _telling_columns(list(groups.values()), table, [position, *times])
    members: dict[Member, dict[int, Row]] = {}
    for column, rows in enumerate(groups.values()):
        seen: Counter[tuple[str, ...]] = Counter()
        for row in rows:
            labels = tuple(shown(row[k]) for k in columns)
            members.setdefault((labels, seen[labels]), {})[column] = row
            seen[labels] += 1
    if len(members) < 2:
        return groups
    if sum(map(len, groups.values())) < LEAST_FILLED * len(members) * len(groups):
        for (labels, _), own in members.items():
            if any(map(is_total_label, labels)):
                raise _not_the_sum(labels, next(iter(own.values())))
        return groups
    values = np.full((len(members), len(groups)), np.nan)
    for line, own in enumerate(members.values()):
        values[line, list(own)] = [readings(row[position]).get(mark, np.nan) for row in own.values()]
    left_out = _rows_of_totals(members, values, table)
    return {stamp: [row for row in rows if id(row) not in left_out] for stamp, rows in groups.items()}


def _rows_of_totals(members: Mapping[Member, dict[int, Row]], values: np.ndarray, table: Table) -> set[int]:
    totals = find_totals([labels for labels, _ in members], values, every_column=True)
    left_out = set()
    for line, ((labels, _), own) in enumerate(members.items()):
        first = next(iter(own.values()))
        name = f"'{', '.join(filter(None, labels))}' ({first.place})" if any(labels) else first.place
        if line in totals.called:
            raise _not_the_sum(labels, first)
        if line in totals.doubtful:
            table.account.warn(
                f"{name} may be a total, but is used like the other rows; `where` can leave it out"
            )
        if line in totals.sums:
            table.account.warn(f"{name} is a total of other rows, and is left out")
            left_out |= set(map(id, own.values()))
            for row in own.values():
                table.account.skip(row, "a total of other rows")
    return left_out


def _not_the_sum(labels: Sequence[str], row: Row) -> InputError:
    return InputError(
        f"'{', '.join(filter(None, labels))}' is a total, and would be added to its own parts; keep either "
        "it or them, with `where`",
        row.place,
    )
