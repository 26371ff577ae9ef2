"""Runs the semantic cases of the SBML Test Suite (github.com/sbmlteam/sbml-test-suite), given a copy.

    python tests/benchmarks/sbml_suite.py COPY [CASE ...]

Each time course is right within the suite's own tolerances, refused, wrong or crashed. The last two fail.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np

import epiframe
from epiframe_sbml.document import read_document

# What a refusal must name. The first that its message matches is counted.
REASONS = {
    "algebraic rules": "algebraic rules",
    "fast reactions": "fast reactions",
    "event priorities": "event priorities",
    "delayed events": "has a delay",
    "delay()": "uses 'delay'",
    "inverse trigonometric functions or factorial": r"uses '(arc\w+|acos|asin|atan|factorial)'",
    "infinite or undefined numbers": r"(number|value) -?(inf|nan), which",
    "a value or formula left out": "has no (value|formula|stoichiometry)",
    "submodels in other files": "submodels in other files",
    "constraints": "has constraints",
    "a trigger that tests for equality": "for equality",
    "events that clash": "both set",
}


def settings_of(case: Path) -> dict[str, str]:
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def formula(sbml, identifier: str, is_amount: bool) -> str:
    """The suite asks for amounts or concentrations, whichever of the two a species stands for."""
    name = "t_" if identifier == "t" else identifier
    species = sbml.getSpecies(identifier)
    if species is None or species.getHasOnlySubstanceUnits() == is_amount:
        return name
    return f"{name}{'*' if is_amount else '/'}{species.getCompartment()}"


def difference(case: Path, file: Path) -> str:
    """Where the simulation first leaves the expected values; empty if it never does."""
    settings = settings_of(case)
    model = epiframe.load_model(file)
    document = read_document(file)
    amounts = listed(settings["amount"])
    outputs = {
        f"column_{k}": formula(document.getModel(), name, name in amounts)
        for k, name in enumerate(listed(settings["variables"]))
    }
    times = np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    run = epiframe.simulate(model, times=times, outputs=outputs)
    table = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    for (key, text), expected in zip(outputs.items(), table.T[1:], strict=True):
        found = run.outputs[key]
        tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        off = np.flatnonzero(~np.isclose(found, expected, equal_nan=True, **tolerances))
        if len(off):
            k = off[0]
            return f"{text} is {found[k]:.8g} at t = {times[k]:g}, not {expected[k]:.8g} ({len(off)} times)"
    return ""


def verdict(case: Path, file: Path) -> tuple[str, str]:
    try:
        wrong = difference(case, file)
    except epiframe.EpiframeError as error:
        reasons = [reason for reason, pattern in REASONS.items() if re.search(pattern, str(error))]
        return (f"refused: {reasons[0]}", "") if reasons else ("refused without a known reason", str(error))
    except Exception as error:
        return "crashed", repr(error)
    return ("wrong", wrong) if wrong else ("right", "")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("copy", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 00026; by default all")
    parser.add_argument("--oldest", action="store_true", help="each case's oldest SBML level, not its newest")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", epiframe.EpiframeWarning)
    folder = arguments.copy / "cases" / "semantic"
    counts: Counter[str] = Counter()
    for case in [folder / name for name in arguments.cases] or sorted(folder.glob("[0-9]*")):
        # The others are flux balance problems, with no time in them.
        if not settings_of(case)["duration"]:
            continue
        files = sorted(case.glob("*-sbml-l?v?.xml"))
        kind, detail = verdict(case, files[0] if arguments.oldest else files[-1])
        counts[kind] += 1
        if detail:
            print(case.name, kind, detail, flush=True)
    print(f"{counts.total()} cases, with libsbml {libsbml.getLibSBMLDottedVersion()}")
    for kind, count in counts.most_common():
        print(f"{count:5} {kind}")
    return int(not counts or any(kind != "right" and not kind.startswith("refused:") for kind in counts))


if __name__ == "__main__":
    sys.exit(main())
