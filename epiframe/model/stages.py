"""Erlang waiting times: a compartment becomes a chain of stages, and its name stands for their sum.

This is the linear chain trick.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from epiframe.errors import Faults, InputError
from epiframe.expressions import Expr, Name, Number, Operation, call, names, needed, substitute, total
from epiframe.expressions.algebra import Algebra, Monomial, atom, to_expr
from epiframe.expressions.tokens import family_of, with_label
from epiframe.model.events import Event
from epiframe.model.parts import Compartment, Flow, FrozenDict, Parts

# Keeps a share of an empty compartment from being 0/0.
ALL_BUT_EMPTY = 1e-300
ZERO = Number(0.0)

Chains = Mapping[str, tuple[str, ...]]


def staged(parts: Parts, faults: Faults) -> Parts:
    """The same model, with the stages written out."""
    chains = _chains(parts, faults)
    if not chains:
        return parts
    flows, totals = _flows(parts, chains, faults)
    sums = {name: total(map(Name, chain)) for name, chain in chains.items()}
    events = {name: _event(event, chains, parts) for name, event in parts.events.items()}
    return replace(
        parts,
        stages=FrozenDict(chains),
        unstaged=parts,
        infected=tuple(stage for name in parts.infected for stage in chains.get(name, [name])),
        compartments=FrozenDict(_compartments(parts.compartments, chains)),
        definitions=FrozenDict({**parts.definitions, **sums, **totals}),
        flows=FrozenDict(flows),
        events=FrozenDict(events),
        new_infections=_at_first_stage(parts.new_infections, chains),
        disease_free=_at_first_stage(parts.disease_free, chains),
    )


def unstaged(parts: Parts) -> Parts:
    """The model as it was written, with the values, series and clock that it has now."""
    written = parts.unstaged
    if written is None:
        return parts
    compartments = {name: parts.compartments[parts.first_stage(name)] for name in written.compartments}
    sums = {*written.compartments, *written.flows}
    definitions = {name: expr for name, expr in parts.definitions.items() if name not in sums}
    return replace(
        written,
        compartments=compartments,
        parameters=parts.parameters,
        controls=parts.controls,
        definitions=definitions,
        series=parts.series,
        origin=parts.origin,
        endemic=parts.endemic,
    )


def _chains(parts: Parts, faults: Faults) -> dict[str, tuple[str, ...]]:
    """The names of the stages of each compartment that has them."""
    counts: dict[str, int] = {}
    for name, flow in parts.flows.items():
        if flow.stages == 1 or flow.source is None:
            continue
        if counts.setdefault(flow.source, flow.stages) != flow.stages:
            message = (
                f"another flow out of {flow.source} has {counts[flow.source]} stages; give both the same"
            )
            faults.add(message, f"flows.{name}.stages")
        if flow.source in parts.equations:
            message = f"{flow.source} has stages, so write what enters and leaves it as flows"
            faults.add(message, f"equations.{flow.source}")
    return {
        name: tuple(with_label(name, str(k)) for k in range(1, count + 1)) for name, count in counts.items()
    }


def _compartments(compartments: Mapping[str, Compartment], chains: Chains) -> dict[str, Compartment]:
    found = {}
    for name, compartment in compartments.items():
        first, *later = chains.get(name, [name])
        found[first] = compartment
        found |= dict.fromkeys(later, replace(compartment, initial=ZERO, shared=False))
    return found


def _at_first_stage(formulas: Mapping[str, Expr], chains: Chains) -> Mapping[str, Expr]:
    return FrozenDict({chains.get(name, [name])[0]: expr for name, expr in formulas.items()})


def _flows(parts: Parts, chains: Chains, faults: Faults) -> tuple[dict[str, Flow], dict[str, Expr]]:
    """The flows between stages, and the sum that stands for each flow that acts on all of them."""
    formulas = {**parts.definitions, **{name: flow.rate for name, flow in parts.flows.items()}}
    flows: dict[str, Flow] = {}
    totals = {}
    for name, flow in parts.flows.items():
        if flow.target and flow.target in chains:
            flow = replace(flow, target=chains[flow.target][0])
        if flow.source is None or flow.source not in chains:
            flows[name] = flow
            continue
        chain = chains[flow.source]
        rates: Sequence[Expr] = [ZERO] * len(chain)
        with faults.at(f"flows.{name}.rate"):
            rates = [_Share(flow.source, Name(stage), formulas).of(flow.rate) for stage in chain]
        if flow.stages > 1:
            flows |= _passage(name, flow, chain, rates)
            continue
        own = [with_label(name, str(k)) for k in range(1, len(chain) + 1)]
        for part, stage, rate in zip(own, chain, rates, strict=True):
            flows[part] = replace(flow, source=stage, rate=rate)
        totals[name] = total(map(Name, own))
    return flows, totals


def _passage(name: str, flow: Flow, chain: Sequence[str], rates: Sequence[Expr]) -> dict[str, Flow]:
    """Each of n stages is left n times as fast, which keeps the mean. The flow's name is the last step."""
    count = len(chain)
    steps = {
        with_label(name, str(k + 1)): Flow(chain[k], chain[k + 1], count * rates[k], infection=False)
        for k in range(count - 1)
    }
    return steps | {name: replace(flow, source=chain[-1], rate=count * rates[-1], stages=1)}


class _Share:
    """The part of a rate that falls on one stage: the rate times stage/whole, with the whole cancelled."""

    def __init__(self, whole: str, stage: Expr, formulas: Mapping[str, Expr]) -> None:
        self.whole = whole
        self.stage = stage
        self.formulas = formulas

    def of(self, rate: Expr) -> Expr:
        share = self._cancelled(rate)
        if share is None:
            raise InputError(
                f"{self.whole} has stages, so each rate out of it must be a multiple of it, as in "
                f"k*{self.whole}"
            )
        return share

    def _cancelled(self, expr: Expr) -> Expr | None:
        if isinstance(expr, Number):
            return None if expr.value else expr
        if isinstance(expr, Name):
            return self._of_name(expr.name)
        assert isinstance(expr, Operation)
        if expr.operator == "*":
            return self._of_product(expr.operands)
        kept = expr.operands[:1] if expr.operator == "if" else ()
        shares = [self._cancelled(operand) for operand in expr.operands[len(kept) :]]
        found = [share for share in shares if share is not None]
        if expr.operator in ("+", "neg", "if", "min", "max") and len(found) == len(shares):
            return call(expr.operator, *kept, *found)
        if expr.operator == "min" and found:
            # A capacity, as in min(k*I, beds), is shared out by the sizes of the stages.
            whole = call("max", Name(self.whole), ALL_BUT_EMPTY)
            per_head = [self._per_head(operand) or operand / whole for operand in expr.operands]
            return call("min", *per_head) * self.stage
        return None

    def _per_head(self, expr: Expr) -> Expr | None:
        return _Share(self.whole, Number(1.0), self.formulas)._cancelled(expr)

    def _of_name(self, name: str) -> Expr | None:
        if name == self.whole:
            return self.stage
        # A cycle of definitions is reported when the model is checked.
        if name not in self.formulas or name in needed([self.formulas[name]], self.formulas):
            return None
        return self._cancelled(self.formulas[name])

    def _of_product(self, factors: Sequence[Expr]) -> Expr | None:
        for k, factor in enumerate(factors):
            if (share := self._cancelled(factor)) is not None:
                return call("*", *factors[:k], share, *factors[k + 1 :])
        return None


def _event(event: Event, chains: Chains, parts: Parts) -> Event:
    changes: dict[str, Expr] = {}
    for name, new in event.changes.items():
        changes |= _by_stage(name, new, chains, parts) if name in chains else {name: new}
    return replace(event, changes=FrozenDict(changes))


def _opened(expr: Expr, kin: Collection[str], parts: Parts) -> Expr:
    """With the definitions written out that say how many of the `kin` remain, such as (1 - p)*I.

    One that counts others too, as N = S + I + R does, is only a number.
    """
    written = {}
    for name in names(expr):
        if name not in parts.definitions:
            continue
        formula = parts.definitions[name]
        used = needed([formula], parts.definitions)
        # A cycle of definitions is reported when the model is checked.
        if name in used or used.isdisjoint(kin):
            continue
        formula = _opened(formula, kin, parts)
        terms = Algebra({}, lambda _: True).terms(formula)
        others = [term.to_expr() for term in terms if set(names(term.to_expr())).isdisjoint(kin)]
        if needed(others, parts.definitions).isdisjoint(parts.compartments):
            written[name] = formula
    return substitute(expr, written)


def _by_stage(name: str, new: Expr, chains: Chains, parts: Parts) -> dict[str, Expr]:
    """Those who stay, or come from another group of the same compartment, keep their stages.

    Of the rest of the new value, a gain enters the first stage and a loss falls on all stages alike.
    """
    chain = chains[name]
    kin = {
        Name(other)
        for other in chains
        if family_of(other) == family_of(name) and len(chains[other]) == len(chain)
    }
    new = _opened(new, [other.name for other in kin], parts)
    carried: list[tuple[Monomial, str]] = []
    others = []
    for term in Algebra({}, lambda _: True).terms(new):
        source = next((factor for factor, power in term.factors if factor in kin and power == 1), None)
        if isinstance(source, Name):
            carried.append((term / atom(source), source.name))
        else:
            others.append(term)
    rest = to_expr(others)
    if not carried and name in names(new):
        # As in min(E, 10).
        carried = [(Monomial(1.0), name)]
        rest = new - Name(name)
    stages = [
        total(share.to_expr() * Name(chains[source][k]) for share, source in carried)
        for k in range(len(chain))
    ]
    whole = total(share.to_expr() * Name(source) for share, source in carried)
    kept = 1 + call("min", rest, 0) / call("max", whole, ALL_BUT_EMPTY)
    # A negative value is passed on as it is, to be refused.
    first = call("if", call("<", new, 0), new, kept * stages[0] + call("max", rest, 0))
    return dict(zip(chain, [first, *(kept * stage for stage in stages[1:])], strict=True))
