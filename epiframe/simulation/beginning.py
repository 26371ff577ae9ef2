"""Where a step begins: at which time, and from which state. After a fit, both may be the fit's."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from epiframe.errors import InputError, NoSolutionError, located
from epiframe.model import Model
from epiframe.model.forcing import now
from epiframe.model.model import Calibration
from epiframe.schema import Flag, Formula, Settings, as_formula
from epiframe.simulation.continuing import taken_over
from epiframe.simulation.integrator import Integrator
from epiframe.simulation.system import System

# A compartment this far below zero, as a share of the largest, is an empty one with an integration error.
ROUNDING = 1e-9
# Beyond this, floating point no longer tells one unit of time from the next.
LATEST_TIME = 1e15


class Timed(Settings):
    """The keys of every step that runs the model forward."""

    start: Formula = Field(
        "0",
        description="When the initial state holds. After a fit, it is by default the fit's start if the "
        "rates depend on time or `from_fit` is set.",
    )
    from_fit: Flag = Field(
        False, description="Begin at `start` from the state that the fitted epidemic has reached by then."
    )


Keys = TypeVar("Keys", bound=Timed)


@dataclass(frozen=True)
class Beginning(Generic[Keys]):
    """A step's model and settings with the fit accounted for: the initial values hold at `start`."""

    model: Model
    settings: Keys
    start: float
    warnings: tuple[str, ...] = ()


def default_start(model: Model) -> float:
    """The time at which the initial values hold, unless a step says otherwise."""
    return model.calibration.start if model.calibration and model.depends_on_time else 0.0


def beginning(model: Model, settings: Keys) -> Beginning[Keys]:
    """Settles `start` and `from_fit`. Doing so again with what this returns changes nothing."""
    calibration = model.calibration
    if settings.from_fit and calibration is None:
        raise InputError("needs a fit: add a [fit] table, or in Python pass `fit.model`", "from_fit")
    _refuse_endless(model, settings)
    start = _start(model, settings)
    if calibration is None:
        return Beginning(model, settings, start)

    if settings.from_fit:
        warnings = _overruled(model, calibration)
        state = _fitted_state(calibration, start)
        if calibration.model and model.events and start > calibration.start:
            model, of_events = taken_over(model, calibration.model, state, (calibration.start, start))
            warnings += of_events
        model = model.continued_from(state)
    else:
        warnings = clock_warnings(model, start)
    if calibration.origin and (settings.from_fit or start == calibration.start):
        # Only a run on the fit's clock has the dates of its data.
        model = model.with_origin(calibration.origin)
    settled = settings.model_copy(update={"start": as_formula(start), "from_fit": False})
    return Beginning(model.calibrated(None), settled, start, warnings)


def at_its_beginning(model: Model, start: float) -> Model:
    """The same model with numbers for an endemic start, which then no longer follows the parameters."""
    if not model.endemic:
        return model
    system = System.of(model)
    state, _ = Integrator(system).initial(start)
    return model.continued_from(dict(zip(model.compartments, state.tolist(), strict=False)))


def clock_warnings(model: Model, start: float) -> tuple[str, ...]:
    """Says so if the initial values of a fitted model are used at another time than the fit's."""
    if model.calibration is None or start == model.calibration.start:
        return ()
    fitted = model.calibration.start
    opening = f"this starts at t = {start:g} from the initial values that the fit has at t = {fitted:g}"
    if start > fitted:
        return (f"{opening}. To go on from the fitted epidemic, set from_fit = true",)
    consequence = "the rates are not the fitted ones" if model.depends_on_time else "its clock differs"
    return (f"{opening}, so {consequence}. To keep the fit's clock, set start = {fitted:g}",)


def _refuse_endless(model: Model, settings: Timed) -> None:
    for key in ("start", "end", "times"):
        given = getattr(settings, key, None) or ()
        for moment in (given,) if isinstance(given, str) else (*given[:1], *given[-1:]):
            # A faulty formula is reported by the step, with its other faults.
            with suppress(InputError):
                moment = model.value(moment)
            if isinstance(moment, float) and abs(moment) > LATEST_TIME:
                raise InputError(
                    f"{moment:g} is beyond the limit of {LATEST_TIME:g}; choose a nearer time", key
                )


def _start(model: Model, settings: Timed) -> float:
    if "start" in settings.model_fields_set:
        with located("start"):
            return model.value(settings.start)
    if settings.from_fit and model.calibration:
        return model.calibration.start
    return default_start(model)


def _fitted_state(calibration: Calibration, time: float) -> dict[str, float]:
    """The past is as it was fitted, whatever a scenario changes from `time` on."""
    if time < calibration.start:
        raise InputError(
            f"with from_fit, it must be at or after the fit's start, {calibration.start:g}", "start"
        )
    model = calibration.model
    if model is None:
        return {}
    system = System.of(model)
    # An event at that very time belongs to the run that begins there.
    values = Integrator(system).just_before(calibration.start, time)
    state = dict(zip(system.states, values.tolist(), strict=True))
    for name in model.forcing.switched:
        # Until an event has changed it, a scenario may give a parameter another value.
        if state[now(name)] == model.values[name]:
            del state[now(name)]
    for name, value in state.items():
        if value >= 0 or name not in system.unsigned:
            continue
        if value < -ROUNDING * np.abs(values).max():
            raise NoSolutionError(
                f"the fitted {name} is negative ({value:g}) at t = {time:g}, so nothing can begin from "
                "there. Make its outflows stop when it is empty"
            )
        state[name] = 0.0
    return state


def _overruled(model: Model, calibration: Calibration) -> tuple[str, ...]:
    if calibration.model is None:
        return ()
    changed = [name for name, value in calibration.model.initial.items() if model.initial[name] != value]
    if not changed:
        return ()
    names = ", ".join(changed[:6])
    return (f"from_fit takes the state from the fit, so the other initial value of {names} has no effect",)
