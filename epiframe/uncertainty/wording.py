"""What is said of a problem with a copy for each draw, put back into the user's own words."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from epiframe.control.conditions import Condition
from epiframe.draws import Draws
from epiframe.errors import InfeasibleError, InputError, NoSolutionError, reworded
from epiframe.expressions import to_text
from epiframe.results import number
from epiframe.uncertainty.replicas import Replicas

# A message gives this many of the values of a draw.
MOST_NAMED = 4


class Wording:
    """`constraints[k]` maps the text of each constraint on the copy of draw k to the one that the user wrote.

    A constraint on the controls alone has the same text in all draws, and so belongs to none.
    """

    def __init__(self, replicas: Replicas, conditions: Sequence[Condition], draws: Draws) -> None:
        self.replicas = replicas
        self.draws = draws
        self.constraints = [
            {self._on_copy(condition, draw): condition.text for condition in conditions}
            for draw in range(len(draws))
        ]
        self._shared = set.intersection(*map(set, self.constraints))
        self._written = {text: own for one in self.constraints for text, own in one.items()}

    def _on_copy(self, condition: Condition, draw: int) -> str:
        left = to_text(self.replicas.renamed(condition.left, draw))
        right = to_text(self.replicas.renamed(condition.right, draw))
        when = "" if condition.at is None else f" at t = {condition.at!r}"
        return f"{left} {condition.relation} {right}{when}"

    def own_constraints(self, draw: int) -> list[str]:
        return [text for text in self.constraints[draw] if text not in self._shared]

    def blamed(self, error: NoSolutionError) -> list[int]:
        """The draws whose own constraints the closest policy breaks."""
        if not isinstance(error, InfeasibleError):
            return []
        draws = range(len(self.draws))
        return [draw for draw in draws if any(text in error.broken for text in self.own_constraints(draw))]

    def as_written(self, text: str) -> str:
        """A constraint as the user wrote it, or any other text in the model's own names."""
        return self._written.get(text) or self.replicas.spoken(text)

    def all_as_written(self, texts: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(self.as_written, texts)))

    def failure(self, error: NoSolutionError) -> NoSolutionError:
        message = self._sentence(str(error))
        if self.blamed(error):
            message += ". Or lower `robust_share`, to excuse the hardest draws"
        spoken = reworded(error, message)
        if isinstance(spoken, InfeasibleError):
            spoken.broken = self.all_as_written(spoken.broken)
        return spoken

    def refusal(self, error: InputError) -> InputError:
        return InputError(replace(fault, message=self._sentence(fault.message)) for fault in error.faults)

    def _sentence(self, message: str) -> str:
        """Each constraint that it quotes is given as written, with the values of its draw."""
        for draw, constraints in enumerate(self.constraints):
            for text, written in constraints.items():
                where = "" if text in self._shared else f" in the draw with {self._values(draw)}"
                message = message.replace(f"'{text}'", f"'{written}'{where}")
        return self.replicas.spoken(message)

    def _values(self, draw: int) -> str:
        pairs = list(zip(self.draws.names, self.draws.rows[draw], strict=True))[:MOST_NAMED]
        return ", ".join(f"{name} = {number(value, 4)}" for name, value in pairs)
