"""One model that holds a copy of the epidemic for each draw, all under the same controls."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from epiframe.errors import InputError
from epiframe.expressions import Expr, Name, Number, dependents, names, substitute
from epiframe.model import Model, Parameter
from epiframe.model.events import Event
from epiframe.model.forcing import now
from epiframe.uncertainty.drawn import Drawn


class Replicas:
    """`names[k]` gives, for each name that differs between draws, the name of its copy in draw k."""

    def __init__(self, drawn: Drawn) -> None:
        self.drawn = drawn
        self.original = original = drawn.model
        # The copies are written as an author would write them, and their model finds the present values anew.
        present = set(map(now, original.forcing.present))
        self._formulas = {
            name: original.forcing.as_written(expr)
            for name, expr in original.formulas.items()
            if name not in present
        }
        sources = [*original.compartments, *drawn.names, *original.forcing.switched]
        differing = dependents(sources, self._formulas) - original.controls.keys()
        stems = _plain_stems(
            [name for name in (*original.compartments, *self._formulas) if name in differing]
        )
        self.names = [
            {name: f"{stem}_draw{k + 1}" for name, stem in stems.items()} for k in range(drawn.count)
        ]
        if taken := [copy for copies in self.names for copy in copies.values() if copy in original.symbols]:
            raise InputError(f"needs the name {taken[0]} for itself; rename that", "robust")
        if np.isnan(drawn.rows).any():
            raise InputError(
                "some draws have no endemic or fitted state to begin from; narrow them", "robust"
            )
        self.model = self._model()

    def renamed(self, expr: Expr, draw: int) -> Expr:
        written = self.original.forcing.as_written(expr)
        return substitute(written, {name: Name(copy) for name, copy in self.names[draw].items()})

    def spoken(self, text: str) -> str:
        """A message about the copies, in the model's own names."""
        originals = {
            copy: f"{name} in draw {k + 1}" for k, own in enumerate(self.names) for name, copy in own.items()
        }
        return re.sub(r"\w+", lambda word: originals.get(word[0], word[0]), text)

    def _model(self) -> Model:
        original = self.original
        differing = self.names[0]
        fixed = {"pi", *original.parameters, *original.controls}
        formulas = {name: expr for name, expr in self._formulas.items() if name not in fixed}
        # The drawn parameters stay too, at the study's values, for the bounds and the horizon.
        parameters = dict(original.parameters)
        definitions = {name: expr for name, expr in formulas.items() if name not in differing}
        compartments = {}
        equations = {}
        events: dict[str, Event] = {}
        for k, copies in enumerate(self.names):
            for name in (name for name in original.parameters if name in differing):
                parameters[copies[name]] = Parameter(self._first_value(name, k))
            definitions |= {
                copies[name]: self.renamed(expr, k) for name, expr in formulas.items() if name in differing
            }
            for name, part in original.compartments.items():
                initial = self.renamed(part.initial, k)
                compartments[copies[name]] = replace(part, initial=initial, shared=False)
                equations[copies[name]] = self.renamed(original.rates[name], k)
            events |= {f"{name} in draw {k + 1}": self._event(name, k) for name in original.events}
        return original.made_of(
            compartments=compartments,
            parameters=parameters,
            definitions=definitions,
            equations=equations,
            events=events,
            infected=tuple(copies[name] for copies in self.names for name in original.infected),
        )

    def _first_value(self, parameter: str, draw: int) -> Expr:
        if parameter in self.drawn.inputs:
            return Number(float(self.drawn.inputs[parameter][draw]))
        formula = self._formulas[parameter]
        if not self.names[draw].keys().isdisjoint(names(formula)):
            return self.renamed(formula, draw)
        # One that differs only through its events begins at the shared value, which `optimize` may choose.
        return Name(parameter)

    def _event(self, name: str, draw: int) -> Event:
        event = self.original.events[name]

        def renamed(given: Any) -> Any:
            return self.renamed(given, draw) if isinstance(given, Expr) else given

        return replace(
            event,
            changes={self.names[draw][target]: renamed(expr) for target, expr in event.changes.items()},
            at=tuple(map(renamed, event.at)),
            every=renamed(event.every),
            until=renamed(event.until),
            when=renamed(event.when),
        )


def _plain_stems(originals: list[str]) -> dict[str, str]:
    """Distinct names that a formula can hold: `I_old` for `I[old]`."""
    stems: dict[str, str] = {}
    taken = set()
    for name in originals:
        stem = re.sub(r"\W+", "_", name.replace("@", "series ")).strip("_")
        while stem in taken:
            stem += "_"
        taken.add(stem)
        stems[name] = stem
    return stems
