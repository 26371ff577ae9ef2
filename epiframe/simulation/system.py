"""A model cut down to one calculation: the ODE that integrators and transcriptions work on."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from epiframe.expressions import (
    COMPARISONS,
    NUMPY,
    TIME,
    Expr,
    Name,
    Number,
    Operation,
    call,
    lower_all,
    needed,
    rewrite,
    walk,
)
from epiframe.model import Model
from epiframe.model.forcing import Jump, now
from epiframe.model.series import is_time_since_knot
from epiframe.simulation.stepwise import Stepwise


@dataclass(frozen=True)
class System:
    """x' = rates(t, x, controls, inputs), from x = initial(inputs).

    `definitions` gives every other name, in dependency order, and `outputs` are those of them that the
    caller wants to see. All that changes in steps with time alone is a definition of its own, listed in
    `flags`: a condition, a `floor`, or a coefficient of a series. Held at its mid-stretch value, it makes
    the rates smooth right up to both ends of a stretch. Stretches end where the definitions listed in
    `crossings` are zero or, for those with `levels`, pass one of these; None stands for all whole numbers.

    The state jumps at the events in `jumps`. With `endemic`, it begins at the stable state at which some of
    the `infected` are there, and `initial` only gives the totals. The `unsigned` cannot be negative.
    """

    initial: Mapping[str, Expr]
    rates: Mapping[str, Expr]
    inputs: Mapping[str, float]
    controls: tuple[str, ...]
    definitions: Mapping[str, Expr]
    outputs: tuple[str, ...]
    flags: tuple[str, ...]
    crossings: tuple[str, ...]
    levels: Mapping[str, tuple[float, ...] | None] = field(default_factory=dict)
    jumps: tuple[Jump, ...] = ()
    endemic: bool = False
    infected: tuple[str, ...] = ()
    unsigned: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        inputs: Mapping[str, float] | None = None,
        controls: Iterable[str] = (),
        integrals: Mapping[str, Expr] | None = None,
        outputs: Mapping[str, Expr] | None = None,
        only_for: Sequence[Expr] = (),
    ) -> "System":
        """`inputs` are the parameters left open, at their present values; `integrals` become states.

        Given `only_for`, the system keeps just the states and definitions that those formulas depend on.
        """
        inputs = dict(inputs or {})
        integrals = integrals or {}
        outputs = outputs or {}
        controls = tuple(controls)
        initial = {name: part.initial for name, part in model.compartments.items()}
        initial |= dict.fromkeys(integrals, Number(0.0))
        rates = {**model.rates, **integrals}
        # A parameter that events change rests between them, as one more state.
        switched = {now(name): Name(name) for name in model.forcing.switched}
        initial |= switched
        rates |= dict.fromkeys(switched, Number(0.0))
        jumps = model.forcing.jumps
        left_open = {*inputs, *controls, *switched}
        formulas = {name: expr for name, expr in model.formulas.items() if name not in left_open}

        if only_for:
            formulas, initial, rates = _without_idle_terms(formulas, initial, rates)
        # An ODE needs a state, so formulas that depend on none keep them all.
        if kept := rates.keys() & needed(only_for, {**formulas, **_histories(rates, jumps)}):
            initial = _only(kept, initial)
            rates = _only(kept, rates)
            jumps = tuple(replace(jump, changes=_only(kept, jump.changes)) for jump in jumps)
        jumps = tuple(jump for jump in jumps if jump.changes)
        in_jumps = [expr for jump in jumps for expr in (jump.trigger, *jump.changes.values())]
        used = needed([*initial.values(), *rates.values(), *in_jumps, *outputs.values(), *only_for], formulas)
        formulas = _only(used, formulas) | dict(outputs)

        stepwise = Stepwise(formulas, [*rates, *controls])
        for name, expr in formulas.items():
            stepwise.definitions[name] = stepwise.extracted(expr)
        rates = {name: stepwise.extracted(expr) for name, expr in rates.items()}
        # What an event sets is worked out at one moment, and so makes no switch.
        jumps = tuple(replace(jump, trigger=stepwise.extracted(jump.trigger)) for jump in jumps)
        return cls(
            initial=initial,
            rates=rates,
            inputs=inputs,
            controls=controls,
            definitions=stepwise.definitions,
            outputs=tuple(outputs),
            flags=tuple(stepwise.flags.values()),
            crossings=tuple(stepwise.crossings.values()),
            levels=stepwise.levels,
            jumps=jumps,
            endemic=model.endemic,
            infected=model.infected,
            unsigned=frozenset(name for name, part in model.compartments.items() if not part.signed),
        )

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    def waiting(self, onset: str) -> "System":
        """The system at rest until the input `onset`, which makes that one more switch that moves.

        Until then, no event happens, as before any start. Without such an input, it is as it was.
        """
        if onset not in self.inputs:
            return self
        since = Name(TIME) - Name(onset)
        begun = call(">=", since, 0)

        def held_back(name: str, value: Expr) -> Expr:
            return call("if", begun, value, Name(name))

        jumps = [
            replace(jump, changes={name: held_back(name, value) for name, value in jump.changes.items()})
            for jump in self.jumps
        ]
        return replace(
            self,
            rates={name: call("if", Name("@begun"), rate, 0) for name, rate in self.rates.items()},
            definitions={"@since onset": since, "@begun": begun, **self.definitions},
            flags=("@begun", *self.flags),
            crossings=("@since onset", *self.crossings),
            jumps=tuple(jumps),
        )

    def definitions_for(self, exprs: Iterable[Expr]) -> dict[str, Expr]:
        """The definitions that `exprs` need, in dependency order."""
        return _only(needed(exprs, self.definitions), self.definitions)

    def reach(self, exprs: Iterable[Expr]) -> set[str]:
        """Every name that `exprs` depend on, also through the history of the states."""
        histories = _histories(self.rates, self.jumps)
        histories = {name: history + self.initial[name] for name, history in histories.items()}
        return needed(exprs, {**self.definitions, **histories})

    def evaluated(self, wanted: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """`values` (numbers or arrays), extended by the definitions `wanted`."""
        return lower_all(self.definitions_for(map(Name, wanted)), NUMPY, values)

    @property
    def switches_move(self) -> bool:
        """Whether the time of a switch depends on the inputs."""
        return not needed(map(Name, self.crossings), self.definitions).isdisjoint(self.inputs)

    @property
    def drifts(self) -> bool:
        """Whether time enters the rates other than through flags and series, and so may hide a pulse."""
        smooth = {name: expr for name, expr in self.smooth.items() if not is_time_since_knot(name)}
        return TIME in needed(self.rates.values(), smooth)

    @cached_property
    def smooth(self) -> dict[str, Expr]:
        """The definitions but the flags."""
        flags = set(self.flags)
        return {name: expr for name, expr in self.definitions.items() if name not in flags}

    def builds_on(self, jump: Jump, state: str) -> bool:
        """Whether the event works out the state's new value from its old one."""
        return state in jump.changes and state in needed([jump.changes[state]], self.definitions)

    @cached_property
    def resting(self) -> list[int]:
        """The places of the states that only events change."""
        changed = {name for jump in self.jumps for name in jump.changes}
        return [
            k for k, (name, rate) in enumerate(self.rates.items()) if name in changed and rate == Number(0.0)
        ]

    @cached_property
    def watched(self) -> tuple[Jump, ...]:
        """The events whose times are not known beforehand, since the state or a control sets them off."""
        unknowns = {*self.rates, *self.controls}
        return tuple(
            jump for jump in self.jumps if not unknowns.isdisjoint(needed([jump.trigger], self.smooth))
        )

    @cached_property
    def conditional(self) -> tuple[Jump, ...]:
        """The events that the flags alone do not tell of: the watched, and any due at the start."""
        return tuple(jump for jump in self.jumps if jump.at_start or jump in self.watched)

    @cached_property
    def gaps(self) -> tuple[Expr, ...]:
        """For each comparison behind the trigger of a watched event, its left side less its right."""
        triggers = [jump.trigger for jump in self.watched]
        behind = _only(needed(triggers, self.smooth), self.smooth)
        nodes = [node for expr in (*triggers, *behind.values()) for node in walk(expr)]
        sides = [
            node.operands for node in nodes if isinstance(node, Operation) and node.operator in COMPARISONS
        ]
        return tuple(dict.fromkeys(left - right for left, right in sides))


def _histories(rates: Mapping[str, Expr], jumps: Iterable[Jump]) -> dict[str, Expr]:
    """For each state, a formula that uses every name which moves it."""
    histories = dict(rates)
    for jump in jumps:
        for name, expr in jump.changes.items():
            histories[name] = call("+", histories[name], jump.trigger, expr)
    return histories


def _only(kept: Collection[str], formulas: Mapping[str, Expr]) -> dict[str, Expr]:
    return {name: expr for name, expr in formulas.items() if name in kept}


def _without_idle_terms(formulas: Mapping[str, Expr], *others: Mapping[str, Expr]) -> list[dict[str, Expr]]:
    """A product with a factor that is always zero is zero, and then depends on nothing."""
    zeros: set[Expr] = {Number(0.0)}

    def folded(node: Expr) -> Expr:
        if not isinstance(node, Operation):
            return node
        # Hashing a whole subtree to look it up would make this quadratic.
        idle = [not isinstance(operand, Operation) and operand in zeros for operand in node.operands]
        if node.operator == "*" and any(idle):
            return Number(0.0)
        if node.operator in ("+", "neg") and all(idle):
            return Number(0.0)
        return node

    simple = {}
    for name, expr in formulas.items():
        simple[name] = rewrite(expr, folded)
        if simple[name] in zeros:
            zeros.add(Name(name))
    return [simple, *({name: rewrite(expr, folded) for name, expr in part.items()} for part in others)]
