"""A model whose uncertain values are inputs, from the point at which a step begins."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from epiframe.analysis.reproduction import Reproduction
from epiframe.arrays import Array
from epiframe.draws import Draws
from epiframe.expressions import NUMPY, dependents, lower_all, names
from epiframe.expressions.tokens import family_of, tokenize
from epiframe.model import Model
from epiframe.model.changing import cut_loose
from epiframe.model.forcing import now
from epiframe.results.blocks import listing
from epiframe.simulation import System
from epiframe.simulation.batch import BatchIntegrator
from epiframe.simulation.beginning import Timed, at_its_beginning, beginning
from epiframe.simulation.simulate import R0, uses_r0
from epiframe.simulation.switches import instant

# Well below the error of a quantile, also in a difference between two scenarios.
RTOL = 1e-7
# The fit's start as it is printed, to six digits, is that start.
SAME_START = 1e-5
# These keys shape a step's horizon or its choices, and so have one value for all draws.
COMMON_KEYS = ("start", "end", "bounds", "hold", "levels", "max_change", "optimize")
Keys = TypeVar("Keys", bound=Timed)


@dataclass(frozen=True)
class Drawn:
    """`inputs` gives parameters of `model` their value in each of `count` draws.

    `past` is what was drawn before a scenario held some of it. `onset` names a fit's estimated start, and
    `onsets` has each draw's own, where it matters to the step that has been begun.
    """

    model: Model
    inputs: dict[str, Array]
    count: int
    past: dict[str, Array]
    onset: str = ""
    warnings: tuple[str, ...] = ()
    onsets: Array | None = None

    @classmethod
    def of(cls, model: Model, draws: Draws, held: Collection[str] = (), onset: str = "") -> "Drawn":
        """The names in `held` keep the values that they have in `model`."""
        columns = {name: column for name, column in draws.columns.items() if name not in held}
        return cls(*_opened(model, columns), len(draws), draws.columns, onset)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.inputs)

    @property
    def rows(self) -> Array:
        """[input, draw]"""
        return np.array(list(self.inputs.values())).reshape(len(self.inputs), self.count)

    def reproduction_numbers(self, time: float) -> Array:
        return Reproduction(self.model, self.names, time).many(self.rows.T)

    def within(self, model: Model) -> "Drawn":
        """For a model in which a schedule may have taken the place of a drawn control."""
        inputs = {name: column for name, column in self.inputs.items() if name in model.adjustable}
        return replace(self, model=model, inputs=inputs)

    def settled(self, start: float) -> "Drawn":
        """With each draw's endemic state as its initial values, which no later change of controls moves."""
        if not self.model.endemic:
            return self
        system = System.of(self.model, inputs=dict.fromkeys(self.names, 0.0))
        states = BatchIntegrator(system).endemic_states(start, self.rows)
        columns = dict(zip(self.model.compartments, states, strict=False))
        model, inputs = _opened(at_its_beginning(self.model, start), columns)
        return replace(self, model=model, inputs=self.inputs | inputs)

    def together(self) -> "Drawn":
        """For a step that cannot give each draw a start of its own."""
        if self.onsets is None:
            return self
        warning = (
            f"all draws begin together here, and not each at its own {self.onset}, which distorts their "
            f"spread. Set from_fit = true and a start after {self.onsets.max():g}"
        )
        return replace(self, onsets=None, warnings=(*self.warnings, warning))

    def begun(self, settings: Keys) -> tuple["Drawn", Keys]:
        """With `from_fit` and `r0` worked out for each draw; and the settings that then remain."""
        begun = beginning(self.model, settings)
        drawn = replace(self, model=begun.model, warnings=(*self.warnings, *self._not_varied(settings)))
        if settings.from_fit:
            model, inputs = _opened(begun.model, self._fitted_states(begun.start))
            drawn = replace(drawn, model=model, inputs=self.inputs | inputs)
        if self._has_own_onsets(begun.start, settings.from_fit):
            onsets = self.past[self.onset]
            drawn = replace(drawn, onsets=np.maximum(onsets, begun.start) if settings.from_fit else onsets)
        if uses_r0(self.model, settings.formulas()):
            model = drawn.model.with_values({R0: 1.0}, allow_new=True)
            drawn = replace(drawn, model=model, inputs=drawn.inputs | {R0: self.reproduction_numbers(0.0)})
        return drawn, begun.settings

    def _has_own_onsets(self, start: float, from_fit: bool) -> bool:
        """Whether the run is on the clock of a fit whose start is drawn, and may precede that start."""
        calibration = self.model.calibration
        if calibration is None or self.onset not in self.past:
            return False
        if from_fit:
            return bool(self.past[self.onset].max() > start)
        return math.isclose(start, calibration.start, rel_tol=SAME_START)

    def _not_varied(self, settings: Timed) -> Iterator[str]:
        varied = {*map(family_of, dependents(self.names, self.model.formulas))}
        for key in COMMON_KEYS:
            words = _words(getattr(settings, key, None))
            if key == "bounds" and getattr(settings, key, None) == {}:
                words += _bounding(self.model)
            used = [word for word in dict.fromkeys(words) if word in varied]
            if used and not (key == "start" and used == [self.onset]):
                yield f"`{key}` takes {listing(used)} at the study's own value, and is the same in every draw"

    def _fitted_states(self, time: float) -> dict[str, Array]:
        """Each draw at `time`: its compartments, and the parameters that events have changed."""
        calibration = self.model.calibration
        assert calibration and calibration.model
        onset = {self.onset: calibration.start} if self.onset in self.past else {}
        model, inputs = _opened(calibration.model.with_values(onset, allow_new=True), self.past)
        start = float(inputs[self.onset].min()) if onset else calibration.start
        system = System.of(model, inputs=dict.fromkeys(inputs, 0.0)).waiting(self.onset)
        batch = BatchIntegrator(system, RTOL)
        rows = np.array(list(inputs.values())).reshape(len(inputs), self.count)
        if time > start:
            # An event at that very time belongs to the run that begins there.
            early = time - 10 * instant(start, time)
            states = batch.states(start, np.array([early]), rows)[0]
        else:
            states = batch.endemic_states(start, rows) if system.endemic else batch.declared_initial(rows)
        by_name = dict(zip(system.states, states, strict=True))
        found = {name: by_name[name] for name in model.compartments}
        found |= {name: np.maximum(found[name], 0) for name in system.unsigned}
        # A parameter that is a formula follows the draws of its inputs, in the past and in a scenario.
        first = lower_all(model.constant_formulas, NUMPY, inputs)
        unchanged = lower_all(self.model.constant_formulas, NUMPY, self.inputs)
        for name in model.forcing.switched:
            # Until an event has changed it, a scenario may give a parameter another value.
            found[name] = np.where(by_name[now(name)] == first[name], unchanged[name], by_name[now(name)])
        return found


def _words(given: object) -> list[str]:
    """The names in a formula, or in a list or table of them."""
    if isinstance(given, str):
        return [token.text for token in tokenize(given) if token.kind == "name"]
    if isinstance(given, Mapping):
        return _words(list(given.values()))
    return [word for item in given for word in _words(item)] if isinstance(given, list | tuple) else []


def _bounding(model: Model) -> list[str]:
    """The names in the model's own bounds on its controls."""
    bounds = [bound for control in model.controls.values() for bound in control.bounds or ()]
    return list(map(family_of, names(*bounds)))


def _opened(model: Model, columns: dict[str, Array]) -> tuple[Model, dict[str, Array]]:
    """Each initial value becomes a parameter. What the model does not have, such as noise, is left out."""
    stocks: Sequence[str] = [name for name in columns if name in model.compartments or name in model.stages]
    model, stand_ins = cut_loose(model, columns).with_initial_as_parameters(stocks)
    renamed = {stand_ins.get(name, name): column for name, column in columns.items()}
    return model, {name: column for name, column in renamed.items() if name in model.adjustable}
