"""Single shooting: integrate the model with its exact sensitivities, and descend."""

from typing import Any

from epiframe import hookimpl


@hookimpl
def epiframe_estimators() -> list[Any]:
    from epiframe_shooting.estimator import Shooting

    return [Shooting()]
