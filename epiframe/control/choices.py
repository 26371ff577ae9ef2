"""What may be chosen: which constants, and for each control its bounds, stretches, levels and speed."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.control.settings import ControlSettings, Stretches
from epiframe.errors import Faults, InputError, unknown
from epiframe.expressions import Expr, Name, Number, Operation, dependents, names, parse, walk
from epiframe.model import Model, validation
from epiframe.model.changing import cut_loose
from epiframe.model.indexing import Member, members
from epiframe.schema import UNBOUNDED
from epiframe.simulation.over_time import MEASURE_FUNCTIONS

MOST_STRETCHES = 5000


class Choices:
    """Each attribute is by the plain name of a constant or a control, with groups written out.

    `ranges` are those of the optimised constants. `hold` is the length of a stretch if all controls share
    one, and `decisions` the times at which each held control may change.
    """

    def __init__(self, model: Model, settings: ControlSettings, start: float, faults: Faults) -> None:
        self.model = model
        self.start = start
        self._faults = faults
        constants = [*model.adjustable, *model.stages, *model.compartments]
        optimised = dict(self._entries("optimize", settings.optimize, constants))
        model = self.model = cut_loose(model, optimised)
        self.controls = tuple(name for name in model.controls if name not in optimised)
        # The controls and the optimised constants, each with what follows from them.
        self.moving = dependents(self.controls, model.formulas)
        inputs = map(self.input_of, optimised)
        self.open = dependents([name for name in inputs if name in model.adjustable], model.formulas)

        self.ranges: dict[str, tuple[float, float]] = {}
        for name, (member, pair) in optimised.items():
            with faults.at(f"optimize.{name}"):
                self.ranges[name] = self._range(member, pair)

        self.ends = (start + 1.0, start + 1.0)
        with faults.at("end"):
            self.ends = self._ends(settings.end)

        self.hold: float | None = None
        self.decisions: dict[str, Array] = {}
        self.levels: dict[str, Array] = {}
        self.max_change: dict[str, float] = {}
        self._read_holds(settings.hold)
        self._read_limits(settings)
        self.bounds = self._read_bounds(settings)

    def input_of(self, constant: str) -> str:
        """The name under which an optimised constant is left open."""
        compartment = self.model.compartments.get(self.model.first_stage(constant))
        if compartment is None:
            return constant
        if compartment.shared and isinstance(compartment.initial, Name):
            return compartment.initial.name
        return f"@initial {constant}"

    def is_constant(self, expr: Expr) -> bool:
        """Whether a formula is one number, whatever is chosen."""
        if any(isinstance(node, Operation) and node.operator in MEASURE_FUNCTIONS for node in walk(expr)):
            return False
        chosen = self.moving | self.open
        return all(name in self.model.values and name not in chosen for name in names(expr))

    def number(self, text: str, member: Member | None = None) -> float:
        expr = self._parsed(text, member)
        if depending := [name for name in names(expr) if name in self.open]:
            raise InputError(f"must be known beforehand, but '{depending[0]}' is left to `optimize`")
        return self.value(expr)

    def _lasting_number(self, text: str, member: Member) -> float:
        """For a limit that holds all along, where a parameter's first value would be a silent surprise."""
        if changing := [
            name for name in names(self._parsed(text, member)) if name in self.model.forcing.present
        ]:
            raise InputError(f"must be constant, but an event changes '{changing[0]}'; write a number")
        return self.number(text, member)

    def value(self, expr: Expr) -> float:
        """Unlike the model's, this may be infinite."""
        return expr.value if isinstance(expr, Number) else self.model.value(expr)

    def _parsed(self, text: str, member: Member | None) -> Expr:
        if text in UNBOUNDED:
            return Number(float(text))
        expr = parse(text, member.groups if member else self.model.groups)
        validation.check_formula(expr, self.model.symbols)
        return expr

    def _entries(
        self, key: str, table: Mapping[str, Any], known: Collection[str]
    ) -> Iterator[tuple[str, tuple[Member, Any]]]:
        """A table's entries by plain name, less those that name nothing."""
        kind = "parameter" if key == "optimize" else "control"
        for written, given in table.items():
            found = []
            with self._faults.at(f"{key}.{written}"):
                for member in members(written, self.model.groups):
                    if member.name in self.model.controls and member.name not in known:
                        raise InputError("is kept constant by `optimize`; remove it here or there")
                    if member.name not in known:
                        raise InputError(unknown(kind, member.name, known))
                    found.append((member.name, (member, given)))
            yield from found

    def _range(self, member: Member, pair: tuple[str, str]) -> tuple[float, float]:
        lower, upper = (self.number(text, member) for text in pair)
        if not -np.inf < lower <= upper < np.inf:
            raise InputError(f"needs finite bounds [lower, upper], not [{lower:g}, {upper:g}]")
        compartment = self.model.compartments.get(self.model.first_stage(member.name))
        if compartment and lower < 0 and not compartment.signed:
            raise InputError("a compartment cannot start below zero; raise the lower bound")
        return lower, upper

    def _ends(self, given: tuple[str, ...]) -> tuple[float, float]:
        earliest = self.number(given[0])
        latest = self.number(given[-1])
        if not np.isfinite([earliest, latest]).all():
            raise InputError("must be finite")
        if earliest > latest:
            raise InputError(f"the earliest end {earliest:g} is after the latest {latest:g}; write [lo, hi]")
        if latest <= self.start or earliest < self.start:
            raise InputError(f"must be after the start, {self.start:g}")
        return earliest, latest

    def _read_holds(self, given: Stretches | dict[str, Stretches] | None) -> None:
        if isinstance(given, dict):
            for name, (member, own) in self._entries("hold", given, self.controls):
                with self._faults.at(f"hold.{name}"):
                    self.decisions[name] = self._decision_times(own, member)
        elif given is not None:
            with self._faults.at("hold"):
                self.decisions = dict.fromkeys(self.controls, self._decision_times(given, None))
                self.hold = self.number(given) if isinstance(given, str) else None

    def _decision_times(self, given: Stretches, member: Member | None) -> Array:
        end = self.ends[1]
        if isinstance(given, str):
            length = self.number(given, member)
            if not end - self.start <= length * MOST_STRETCHES < np.inf:
                raise InputError(
                    f"must be positive, and give at most {MOST_STRETCHES} stretches; make it longer"
                )
            return np.arange(self.start, end, length)
        times = np.array([self.number(text, member) for text in given])
        if not 0 < len(times) <= MOST_STRETCHES or (np.diff(times) <= 0).any():
            raise InputError(f"needs from 1 to {MOST_STRETCHES} decision times, in ascending order")
        if times[0] < self.start or times[-1] > end:
            raise InputError(f"the decision times must lie between start and end, {self.start:g} and {end:g}")
        return times

    def _read_limits(self, settings: ControlSettings) -> None:
        for name, (member, values) in self._entries("levels", settings.levels, self.controls):
            with self._faults.at(f"levels.{name}"):
                levels = np.unique([self._lasting_number(text, member) for text in values])
                if not len(levels) or not np.isfinite(levels).all():
                    raise InputError("needs a list of finite values, such as [0, 0.5]")
                self.levels[name] = levels
                if name not in self.decisions and (settings.lacks("hold") or isinstance(settings.hold, dict)):
                    raise InputError("needs `hold`, to say when the level may change, as in hold = 7")
        for name, (member, text) in self._entries("max_change", settings.max_change, self.controls):
            with self._faults.at(f"max_change.{name}"):
                self.max_change[name] = self._lasting_number(text, member)
                if not 0 < self.max_change[name] < np.inf:
                    raise InputError("must be a positive number. To keep a control constant, `optimize` it")

    def _read_bounds(self, settings: ControlSettings) -> dict[str, tuple[Expr, Expr]]:
        given = {name: self.model.controls[name].bounds for name in self.controls}
        for name, (member, pair) in self._entries("bounds", settings.bounds, self.controls):
            with self._faults.at(f"bounds.{name}"):
                given[name] = (self._parsed(pair[0], member), self._parsed(pair[1], member))
        bounds = {}
        for name, pair in given.items():
            with self._faults.at(f"{'levels' if name in self.levels else 'bounds'}.{name}"):
                bounds[name] = self._checked_bounds(name, pair)
        return bounds

    def _checked_bounds(self, name: str, pair: tuple[Expr, Expr] | None) -> tuple[Expr, Expr]:
        if pair is None and name not in self.levels:
            raise InputError("the control is unbounded; give it bounds, or [-inf, inf] if that is meant")
        pair = pair or (Number(-np.inf), Number(np.inf))
        if not all(self.is_constant(self.model.forcing.live(bound)) for bound in pair):
            raise InputError("bounds must be constants; put a changing limit under subject_to")
        lower, upper = map(self.value, pair)
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise InputError(
                f"the lower bound {lower:g} is above the upper bound {upper:g}; write [lower, upper]"
            )
        if name not in self.levels:
            return pair
        least, most = self.levels[name][[0, -1]].tolist()
        if least < lower or most > upper:
            raise InputError(f"must lie within the control's bounds, {lower:g} and {upper:g}; widen those")
        return Number(least), Number(most)
