"""The forward-backward sweep: the indirect method that most papers use."""

from typing import Any

from epiframe import hookimpl


@hookimpl
def epiframe_control_solvers() -> list[Any]:
    from epiframe_forward_backward.solver import ForwardBackward

    return [ForwardBackward()]
