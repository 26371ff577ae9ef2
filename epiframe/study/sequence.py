"""Checks and runs steps in order. A study and each scenario of a sweep go through here alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epiframe.errors import (
    Faults,
    InputError,
    NoSolutionError,
    blaming,
    collecting_remarks,
    located,
    reworded,
)
from epiframe.model import Model
from epiframe.progress import stage
from epiframe.registry import registry
from epiframe.results import Result
from epiframe.step import Context, Step


@dataclass(frozen=True)
class Checked:
    """A step's plan, which stands for as long as the model is the one that it was checked against."""

    plan: Any
    model: Model | None


def in_order(names: Iterable[str]) -> list[Step]:
    """The steps of these names as they run: by their `order`, but each after those that it needs."""
    steps = {name: registry().get("step", name) for name in names}
    ordered: dict[str, Step] = {}

    def place(step: Step, waiting: tuple[str, ...]) -> None:
        if step.name in waiting:
            raise InputError(f"the steps {', '.join(waiting)} need each other; tell their plugins' authors")
        for name in step.needs:
            if name in steps:
                place(steps[name], (*waiting, step.name))
        ordered.setdefault(step.name, step)

    for step in sorted(steps.values(), key=lambda step: (not step.prepares, step.order, step.name)):
        place(step, ())
    return list(ordered.values())


def check_steps(steps: Sequence[Step], context: Context, unread: Sequence[Step] = ()) -> dict[str, Checked]:
    """Each step checked against the model, with all their faults raised together. Nothing is solved.

    The `unread` steps have a table, whose faults are reported elsewhere.
    """
    checked = {}
    tables = {*context.settings, *(step.name for step in unread)}
    preparing = [step.name for step in (*steps, *unread) if step.prepares]
    with Faults() as faults:
        for step in steps:
            settings = context.settings[step.name]
            if missing := [name for name in step.needs if name not in tables]:
                faults.add(f"needs a [{missing[0]}] table; add one", step.name)
            # What an earlier step could not supply is reported there.
            awaited = [*step.needs, *(preparing if getattr(settings, "from_fit", False) else ())]
            if not all(name in context.plans or name == step.name for name in awaited):
                continue
            if context.given_model is None and not step.brings_model(settings):
                continue
            with faults.at(step.name), blaming(step.name, "step"):
                plan = step.plan(settings, context)
                checked[step.name] = Checked(plan, context.given_model)
                context = step.foresee(plan, context.with_plan(step.name, plan))
    return checked


def each_step(steps: Sequence[Step], context: Context, checked: Mapping[str, Checked]) -> Iterator[Context]:
    """Runs the steps, and yields the context after each."""
    for step in steps:
        try:
            with located(step.name), stage(step.name), blaming(step.name, "step"):
                context = _after(step, context, checked.get(step.name))
        except NoSolutionError as error:
            raise reworded(error, f"{step.name}: {error}") from error.__cause__
        yield context


def run_steps(steps: Sequence[Step], context: Context, checked: Mapping[str, Checked]) -> Context:
    """The context after all the steps, with their results."""
    return [context, *each_step(steps, context, checked)][-1]


def _after(step: Step, context: Context, checked: Checked | None) -> Context:
    if checked and checked.model is context.given_model:
        plan = checked.plan
    else:
        # Its files were remarked on when the study was read.
        with collecting_remarks():
            plan = step.plan(context.settings[step.name], context)
    context = context.with_plan(step.name, plan)
    result = step.run(plan, context)
    if not isinstance(result, Result):
        raise TypeError(f"run() returned {result!r:.60}, which is no StepResult")
    return step.hand_on(result, context.with_result(step.name, result))
