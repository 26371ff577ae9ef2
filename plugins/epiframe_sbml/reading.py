"""SBML to a model. Whatever would change the dynamics and is not supported is refused by name."""

import json
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import libsbml

from epiframe import InputError, Model
from epiframe.plugin import Expr, Faults, Name, Number, located, names, read_text, substitute, to_text, total
from epiframe_sbml.annotation import restored
from epiframe_sbml.mathml import from_sbml

LARGEST_FILE, DEEPEST_XML = 50_000_000, 300


@dataclass
class Content:
    """An SBML model's mathematics.

    `constants` and `initial` may still refer to things that change over time.
    """

    initial: dict[str, Expr] = field(default_factory=dict)
    constants: dict[str, Expr] = field(default_factory=dict)
    definitions: dict[str, Expr] = field(default_factory=dict)
    flows: dict[str, tuple[str | None, str | None, Expr]] = field(default_factory=dict)
    equations: dict[str, Expr] = field(default_factory=dict)
    signed: set[str] = field(default_factory=set)
    labels: dict[str, str] = field(default_factory=dict)

    def at_start(self, expr: Expr, depth: int = 0) -> Expr:
        """`expr` at t = 0, in constants alone."""
        if depth > 100:
            raise InputError("initial assignments and rules refer to each other in a cycle; break it")
        changing = {
            "t": Number(0.0),
            **self.initial,
            **self.definitions,
            **{name: flow[2] for name, flow in self.flows.items()},
        }
        return substitute(
            expr, {name: self.at_start(changing[name], depth + 1) for name in names(expr) if name in changing}
        )

    def table(self, renamed: dict[str, str] | None = None) -> dict[str, Any]:
        """The tables of a model file."""
        new = renamed or {}
        replacements: dict[str, Expr] = {old: Name(name) for old, name in new.items()}

        def text(expr: Expr) -> str:
            return to_text(substitute(expr, replacements))

        sections: dict[str, dict[str, Any]] = {
            "compartments": {
                name: {"initial": text(self.at_start(expr)), "signed": name in self.signed}
                for name, expr in self.initial.items()
            },
            "parameters": {
                name: {"value": text(self.at_start(expr))} for name, expr in self.constants.items()
            },
            "flows": {
                name: {
                    "from": new.get(str(source), source),
                    "to": new.get(str(target), target),
                    "rate": text(rate),
                }
                for name, (source, target, rate) in self.flows.items()
            },
        }
        for name, entry in (item for section in sections.values() for item in section.items()):
            entry["label"] = self.labels.get(name, "")
        sections |= {
            key: {name: text(expr) for name, expr in getattr(self, key).items()}
            for key in ("definitions", "equations")
        }
        return {
            key: {new.get(name, name): entry for name, entry in section.items()}
            for key, section in sections.items()
        }


def name_of(identifier: str) -> str:
    return f"{identifier}_" if identifier in ("t", "and", "or") else identifier


def read_model(path: Path) -> Model:
    document = read_document(path)
    sbml = document.getModel()
    with located(file=path):
        head = {"name": sbml.getId() or path.stem, "title": sbml.getName(), "time_unit": time_unit(sbml)}
        extras = re.search(r"<epiframe\b[^>]*>(.*?)</epiframe>", sbml.getAnnotationString() or "", re.DOTALL)
        content = read_content(sbml)
        try:
            return Model.from_table(restored(content, head, extras[1]) if extras else head | content.table())
        except (json.JSONDecodeError, LookupError, TypeError, AttributeError):
            raise InputError(
                "its epiframe annotation no longer matches the model; delete the annotation"
            ) from None


def read_document(path: Path) -> Any:
    text = read_text(path, LARGEST_FILE)
    depth = 0
    for tag in re.finditer(r"<(/?)[A-Za-z][^>]*?(/?)>", text):
        depth += -1 if tag[1] else 0 if tag[2] else 1
        if depth > DEEPEST_XML:
            raise InputError(f"is nested deeper than the limit of {DEEPEST_XML} elements", file=path)
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which SBML has no use for; remove them", file=path)
    document = libsbml.readSBMLFromString(
        '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    )
    with located(file=path), Faults() as faults:
        for error in map(document.getError, range(document.getNumErrors())):
            if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
                faults.add(
                    f"is not valid SBML: {' '.join(error.getMessage().split())[:300]}",
                    f"line {error.getLine()}",
                )
        if document.getModel() is None and not faults:
            faults.add("holds no SBML model")
        for package in (document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())):
            if package not in ("layout", "render", "groups", "l3v2extendedmath"):
                faults.add(
                    f"uses the SBML package '{package}', which is not supported; "
                    "flatten the model to SBML core"
                )
    return document


def time_unit(sbml: Any) -> str:
    """Used for labels only; rates are never converted."""
    definition = sbml.getUnitDefinition(sbml.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return "day"
    days = definition.getUnit(0).getMultiplier() * 10 ** definition.getUnit(0).getScale() / 86400
    return next(
        (
            unit
            for unit, length in (("week", 7), ("month", 30.4), ("year", 365.25))
            if abs(days / length - 1) < 0.02
        ),
        "day",
    )


def read_content(sbml: Any) -> Content:
    with Faults() as faults:
        _refuse_unsupported(sbml, faults)
        return _Reader(sbml, faults).content


def _refuse_unsupported(sbml: Any, faults: Faults) -> None:
    reactions, species = sbml.getListOfReactions(), sbml.getListOfSpecies()
    references = [
        item
        for reaction in reactions
        for item in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
    ]
    ruled = {rule.getVariable() for rule in sbml.getListOfRules()} | {
        item.getSymbol() for item in sbml.getListOfInitialAssignments()
    }
    features = {
        "events (write a change in time with piecewise)": sbml.getNumEvents(),
        "algebraic rules": any(rule.isAlgebraic() for rule in sbml.getListOfRules()),
        "constraints": sbml.getNumConstraints(),
        "fast reactions": any(reaction.isSetFast() and reaction.getFast() for reaction in reactions),
        "conversion factors": sbml.isSetConversionFactor()
        or any(item.isSetConversionFactor() for item in species),
        "variable stoichiometry": any(
            item.isSetStoichiometryMath() or (item.isSetId() and item.getId() in ruled) for item in references
        ),
        "compartments whose size follows a rule": any(
            sbml.getRuleByVariable(item.getId()) for item in sbml.getListOfCompartments()
        ),
    }
    for feature in (feature for feature, present in features.items() if present):
        faults.add(f"the model has {feature}, which epiframe does not support; remove them")


class _Reader:
    def __init__(self, sbml: Any, faults: Faults) -> None:
        self.sbml, self.faults, self.content = sbml, faults, Content()
        self.changes: dict[str, list[Expr]] = {}
        # A compartment of size 1 still divides, since a PEtab condition may resize it.
        self.volumes = {
            item.getId(): Name(name_of(item.getCompartment()))
            for item in sbml.getListOfSpecies()
            if not item.getHasOnlySubstanceUnits()
        }
        for item in (*sbml.getListOfCompartments(), *sbml.getListOfParameters(), *sbml.getListOfSpecies()):
            with faults.at(f"{item.getElementName()} '{item.getId()}'"):
                self._quantity(item)
        for reaction in sbml.getListOfReactions():
            with faults.at(f"reaction '{reaction.getId()}'"):
                self._reaction(reaction)
        self.content.equations |= {name: total(terms) for name, terms in self.changes.items()}

    def _formula(self, holder: Any) -> Expr:
        return from_sbml(holder.getMath() if holder else None, name_of, self.sbml)

    def _quantity(self, item: Any) -> None:
        content, name, rule = self.content, name_of(item.getId()), self.sbml.getRuleByVariable(item.getId())
        content.labels[name] = item.getName() if item.getName() != item.getId() else ""
        if rule and rule.isAssignment():
            content.definitions[name] = self._formula(rule)
            return
        assignment, is_species = (
            self.sbml.getInitialAssignmentBySymbol(item.getId()),
            item.getElementName().startswith("specie"),
        )
        value = self._formula(assignment) if assignment else self._stated(item, is_species)
        if rule:
            content.equations[name] = self._formula(rule)
            content.signed |= set() if is_species else {name}
        moves = rule or (is_species and not item.getConstant() and not item.getBoundaryCondition())
        (content.initial if moves else content.constants)[name] = value

    def _stated(self, item: Any, is_species: bool) -> Expr:
        if not is_species:
            sized = item.getElementName() == "compartment"
            value: Expr = (
                Number(item.getSize() if item.isSetSize() else 1.0)
                if sized
                else Number(item.getValue() if item.isSetValue() else math.nan)
            )
        elif item.isSetInitialAmount():
            value = Number(item.getInitialAmount())
        else:
            value = Number(item.getInitialConcentration() if item.isSetInitialConcentration() else math.nan)
        if isinstance(value, Number) and not math.isfinite(value.value):
            raise InputError("has no value; give it one")
        if (
            is_species
            and item.isSetInitialAmount() != item.getHasOnlySubstanceUnits()
            and value != Number(0.0)
        ):
            volume = Name(name_of(item.getCompartment()))
            return value / volume if item.isSetInitialAmount() else value * volume
        return value

    def _reaction(self, reaction: Any) -> None:
        content, name, law = self.content, name_of(reaction.getId()), reaction.getKineticLaw()
        local = (
            {
                item.getId(): item.getValue()
                for item in (*law.getListOfParameters(), *law.getListOfLocalParameters())
            }
            if law
            else {}
        )
        content.constants |= {f"{name}_{own}": Number(value) for own, value in local.items()}
        rate = substitute(self._formula(law), {name_of(own): Name(f"{name}_{own}") for own in local})
        content.labels[name] = reaction.getName() if reaction.getName() != reaction.getId() else ""
        net: dict[str, float] = {}
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for item in references:
                if (species := self.sbml.getSpecies(item.getSpecies())) is None or math.isnan(
                    item.getStoichiometry()
                ):
                    raise InputError(f"'{item.getSpecies()}' is no species, or has no stoichiometry")
                if not species.getBoundaryCondition() and not species.getConstant():
                    net[item.getSpecies()] = net.get(item.getSpecies(), 0) + sign * item.getStoichiometry()
        net = {species: amount for species, amount in net.items() if amount}
        volumes = {self.volumes.get(species) for species in net}
        if not net and rate == Number(0.0):
            content.flows[name] = (None, None, rate)
            return
        if (
            sorted(net.values()) in ([-1], [1], [-1, 1])
            and len(volumes) == 1
            and not self._is_named_elsewhere(reaction, volumes)
        ):
            ends = {amount: name_of(species) for species, amount in net.items()}
            content.flows[name] = (ends.get(-1), ends.get(1), _per_volume(rate, volumes.pop()))
            return
        content.definitions[name] = rate
        for species, amount in net.items():
            self.changes.setdefault(name_of(species), []).append(
                _per_volume(amount * Name(name), self.volumes.get(species))
            )

    def _is_named_elsewhere(self, reaction: Any, volumes: set[Name | None]) -> bool:
        """A flow's name would stand for its rate per volume, but in SBML it stands for the rate itself."""
        holders = (
            *self.sbml.getListOfRules(),
            *self.sbml.getListOfInitialAssignments(),
            *(item.getKineticLaw() for item in self.sbml.getListOfReactions()),
        )
        pattern = re.compile(rf"\b{reaction.getId()}\b")
        return volumes != {None} and any(
            pattern.search(libsbml.formulaToL3String(item.getMath()) or "") for item in holders if item
        )


def _per_volume(rate: Expr, volume: Name | None) -> Expr:
    return rate if volume is None else rate / volume
