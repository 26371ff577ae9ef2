"""The HTML page: warnings and verification first, then the model, the findings and the provenance."""

from collections.abc import Callable, Mapping

from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from epiframe.results import Block, Chart, Diagram, Heading
from epiframe.results.html import as_fragment
from epiframe.study.result import StudyResult


def page(
    result: StudyResult, sections: Mapping[str, list[Block]], svg: Callable[[Chart | Diagram], bytes]
) -> str:
    parts = [*sections.values(), [Heading("Provenance", "provenance"), *result.provenance.blocks()]]
    return (
        Environment(loader=PackageLoader("epiframe.report", "."), autoescape=True)
        .get_template("page.html")
        .render(
            title=result.title or "epiframe report",
            warnings=result.warnings,
            checks=result._checks(),
            headings=[blocks[0] for blocks in parts],
            sections=[Markup(as_fragment(blocks, svg)) for blocks in parts],
        )
    )
