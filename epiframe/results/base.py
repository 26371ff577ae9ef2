"""The base of every result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from epiframe.errors import InputError, unknown
from epiframe.results.blocks import Block, Chart, Notice, Table
from epiframe.results.plain import from_plain, plain_fields, record_from_plain, to_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Frozen findings that print well, in a terminal and in a notebook."""

    warnings: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        """The findings in reading order."""
        raise NotImplementedError

    def _checks(self) -> list[str]:
        """What was done to verify the findings, in sentences."""
        return []

    def _headline(self) -> dict[str, float]:
        """The few numbers that stand for this result where several are compared."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """The result as the plain data of its JSON form."""
        return plain_fields(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return record_from_plain(cls, data)

    def to_frame(self, name: str | None = None) -> "DataFrame":
        """The table called `name`; by default the full data, or else the first table."""
        from pandas import DataFrame

        tables = sorted((b for b in self._blocks() if isinstance(b, Table)), key=lambda table: not table.bulk)
        table = _chosen("table", name, tables)
        return DataFrame(list(table.rows), columns=list(table.columns))

    def plot(self, name: str | None = None) -> "Figure":
        """The figure called `name`, by default the first, as a Matplotlib figure."""
        from epiframe.results.drawing import draw

        return draw(_chosen("figure", name, [block for block in self._blocks() if isinstance(block, Chart)]))

    def __repr__(self) -> str:
        from epiframe.results.terminal import as_text

        return as_text([*map(Notice, self.warnings), *self._blocks()])

    def _repr_html_(self) -> str:
        from epiframe.results.html import as_fragment

        return as_fragment([*map(Notice, self.warnings), *self._blocks()])


Entry = TypeVar("Entry")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KeyedResult(Result, Mapping[str, Entry]):
    """A result that is nothing but named entries, in Python and in JSON."""

    _entries: Mapping[str, Entry]
    _entry_type: ClassVar[type]

    @classmethod
    def of(cls, entries: Mapping[str, Entry]) -> Self:
        warnings = tuple(text for name, entry in entries.items() for text in cls._warnings_of(name, entry))
        return cls(_entries=entries, warnings=warnings)

    @staticmethod
    def _warnings_of(name: str, entry: Any) -> list[str]:
        return []

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def to_dict(self) -> dict[str, Any]:
        return {name: to_plain(entry) for name, entry in self.items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls.of({name: from_plain(cls._entry_type, entry) for name, entry in data.items()})


def _chosen(kind: str, name: str | None, blocks: list[Any]) -> Any:
    for block in blocks:
        if name in (None, block.name):
            return block
    if not blocks:
        raise InputError(f"this result has no {kind}")
    raise InputError(unknown(kind, str(name), [block.name for block in blocks]))
