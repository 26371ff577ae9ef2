"""The result of a study, and its saved form."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from epiframe.errors import InputError, located
from epiframe.files import MEGABYTE, read_text
from epiframe.model import Model
from epiframe.results import Block, Captions, Heading, Result
from epiframe.results.plain import from_plain, to_plain
from epiframe.study.provenance import Provenance
from epiframe.study.published import Published, published_blocks
from epiframe.study.steps import STEPS, results_from_dict
from epiframe.study.sweep_result import ScenarioResult, SweepResult

FORMAT = 1
RESULT_FILE = "result.json"
LARGEST_RESULT = 2000 * MEGABYTE


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StudyResult(Result):
    """Each step's result is in `steps`, and is also an attribute: `result.control.objective`.

    `model` has the study's values, and the estimates of its fit.
    """

    title: str
    model: Model
    steps: Mapping[str, Any]
    published: tuple[Published, ...]
    provenance: Provenance

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("steps", ()):
            return self.steps[name]
        raise AttributeError(f"this study has no '{name}' step" if name in (*STEPS, "sweep") else name)

    def to_dict(self) -> dict[str, Any]:
        head = {"format": FORMAT, "title": self.title, "warnings": list(self.warnings)}
        tail = {"published": self.published, "model": self.model.to_dict(), "provenance": self.provenance}
        return head | {name: result.to_dict() for name, result in self.steps.items()} | to_plain(tail)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        with located("model"):
            model = Model.from_table(data["model"])
        steps = results_from_dict(data)
        if "sweep" in data:
            steps["sweep"] = SweepResult.of(
                list(map(ScenarioResult.from_dict, data["sweep"])), model.infected, Captions.of(model)
            )
        return cls(
            title=data["title"],
            model=model,
            steps=steps,
            published=from_plain(tuple[Published, ...], data["published"]),
            provenance=from_plain(Provenance, data["provenance"]),
            warnings=tuple(data["warnings"]),
        )

    def _checks(self) -> list[str]:
        return [check for result in self.steps.values() for check in result._checks()]

    def _sections(self) -> dict[str, list[Block]]:
        """Each step's blocks under its heading."""
        sections = {
            name: [Heading(STEPS[name].title if name in STEPS else "Scenarios", name), *result._blocks()]
            for name, result in self.steps.items()
        }
        if self.published:
            sections["published"] = [
                Heading("Against the published values", "published"),
                *published_blocks(self.published),
            ]
        return sections

    def _blocks(self) -> list[Block]:
        return [block for blocks in self._sections().values() for block in blocks]


def load_result(path: str | Path) -> StudyResult:
    """The result saved in a results folder, or in its `result.json`."""
    path = Path(path, RESULT_FILE) if Path(path).is_dir() else Path(path)
    text = read_text(path, LARGEST_RESULT)
    try:
        data = json.loads(text)
        if data["format"] != FORMAT:
            raise InputError(
                f"has format {data['format']!r:.20}, but this epiframe reads format {FORMAT}; "
                "upgrade epiframe",
                file=path,
            )
        with located(file=path):
            return StudyResult.from_dict(data)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"is not a result of epiframe, or is damaged ({type(error).__name__}: {error}); "
            "run the study again",
            file=path,
        ) from None
