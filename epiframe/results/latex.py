"""Equations and tables as LaTeX to paste into a paper. They need amsmath and booktabs."""

from epiframe.expressions import Expr, Operation, to_text
from epiframe.expressions.parser import parse_printed
from epiframe.expressions.to_latex import LATEX, latex_text
from epiframe.expressions.typesetting import summands
from epiframe.results.blocks import Equations, Matrix, Table, cell_text

# In characters of plain text, what fits on one line of a paper.
LINE = 75
LONGEST_FLOAT = 40


def equations_latex(block: Equations) -> str:
    lines = [
        f"  {LATEX.left_side(left)} &{block.relation} "
        + " \\notag\\\\\n    &\\quad ".join(_lines(parse_printed(right)))
        for left, right in block.rows
    ]
    return "\\begin{align}\n" + " \\\\\n".join(lines) + "\n\\end{align}\n"


def _lines(expr: Expr) -> list[str]:
    lines, used = [""], 0
    for term, typeset in zip(summands(expr), LATEX.terms(expr), strict=True):
        width = _width(term)
        if used and used + width > LINE:
            lines, used = [*lines, ""], 0
        lines[-1], used = f"{lines[-1]} {typeset}".strip(), used + width
    return lines


def _width(expr: Expr) -> int:
    """A Greek name takes the room of one letter."""
    if isinstance(expr, Operation):
        return sum(map(_width, expr.operands)) + 2 * len(expr.operands) * (expr.operator == "+") + 1
    return min(len(to_text(expr)), 3)


def matrix_latex(block: Matrix) -> str:
    rows = " \\\\\n".join(
        "    " + " & ".join(LATEX.formula(parse_printed(cell)) for cell in row) for row in block.rows
    )
    return f"\\[\n  {LATEX.name(block.name)} = \\begin{{pmatrix}}\n{rows}\n  \\end{{pmatrix}}\n\\]\n"


def table_latex(block: Table) -> str:
    alignment = "".join("r" if numeric else "l" for numeric in block.numeric_columns())
    head, *rows = (
        "    " + " & ".join(latex_text(cell_text(cell)) for cell in row) + " \\\\"
        for row in (block.columns, *block.rows)
    )
    body = "\n".join(["    \\toprule", head, "    \\midrule", *rows, "    \\bottomrule"])
    caption = f"\\caption{{{latex_text(block.title)}}}"
    if len(rows) > LONGEST_FLOAT:
        return (
            f"% needs the longtable package\n\\begin{{longtable}}{{{alignment}}}\n  {caption} "
            f"\\\\\n{body}\n\\end{{longtable}}\n"
        )
    tabular = f"  \\begin{{tabular}}{{{alignment}}}\n{body}\n  \\end{{tabular}}"
    return f"\\begin{{table}}[htbp]\n  \\centering\\small\n  {caption}\n{tabular}\n\\end{{table}}\n"
