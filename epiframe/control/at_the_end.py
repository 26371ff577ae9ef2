"""A series, or a condition on time, that steps at the very end has its new value there, as in a simulation.

Transcriptions hold each flag still up to the last node. So what is read there gets numbers in their place.
"""

from collections.abc import Collection
from dataclasses import replace

from epiframe.collocation.problem import SAME_TIME
from epiframe.expressions import TIME, Expr, Name, Number, dependents, needed, substitute
from epiframe.simulation import System


def reading_the_end(system: System, outputs: Collection[str], start: float, end: float) -> System:
    """The same system, whose `outputs` are right at `end` and of no use at other times."""
    read = system.definitions_for(map(Name, outputs))
    # A switch that an input moves is at the very end only by chance.
    flags = [
        flag
        for flag in system.flags
        if flag in read and needed([Name(flag)], system.definitions).isdisjoint(system.inputs)
    ]
    before = system.evaluated(flags, {TIME: end - SAME_TIME * (end - start)})
    at_end = system.evaluated(flags, {TIME: end})
    stepping = {flag: Number(float(at_end[flag])) for flag in flags if at_end[flag] != before[flag]}
    if not stepping:
        return system

    # The rates may share a definition with the outputs, so each on the way is copied.
    changed = dependents(stepping, read)
    replacements: dict[str, Expr] = dict(stepping)
    definitions = {}
    for name, formula in system.definitions.items():
        definitions[name] = formula
        if name in outputs:
            definitions[name] = substitute(formula, replacements)
        elif name in changed and name not in stepping:
            copy = f"@at the end {name}"
            definitions[copy] = substitute(formula, replacements)
            replacements[name] = Name(copy)
    return replace(system, definitions=definitions)
