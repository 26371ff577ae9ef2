"""A LaTeX document that shows all the snippets of a report."""

from collections.abc import Sequence

from epiframe.expressions.to_latex import latex_text
from epiframe.results import Block, Equations, Table

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath, booktabs, longtable}
\allowdisplaybreaks
\setcounter{MaxMatrixCols}{20}
\begin{document}
"""


def paper(title: str, snippets: Sequence[tuple[str, Block]]) -> str:
    lines = [f"\\section*{{{latex_text(title)}}}"]
    for position, (stem, block) in enumerate(snippets, 1):
        lines += (
            [f"\\par\\medskip\\noindent {latex_text(block.title)}:"] if isinstance(block, Equations) else []
        )
        lines.append(f"\\input{{{stem}}}")
        # LaTeX holds back only so many tables.
        lines += ["\\clearpage"] if isinstance(block, Table) and position % 30 == 0 else []
    return _PREAMBLE + "\n".join(lines) + "\n\\end{document}\n"
