"""A system in CasADi's symbols."""

import io
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cached_property
from typing import Any

import casadi

from epiframe.expressions import TIME, Expr, Name, lower, lower_all
from epiframe.expressions.to_casadi import CASADI, column
from epiframe.simulation.system import System


class Symbolic:
    """Columns of symbols for time, states, controls, inputs and flags, and any formula in terms of them."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.t = casadi.SX.sym("t")
        self.x, self.u, self.p, self.flags = (
            casadi.SX.sym(symbol, len(names)) for symbol, names in zip("xupf", self._names, strict=True)
        )

    @property
    def _names(self) -> tuple[Collection[str], ...]:
        return self.system.states, self.system.controls, self.system.inputs, self.system.flags

    def _scope(self, *columns: casadi.SX) -> dict[str, Any]:
        symbols = {TIME: self.t}
        for names, symbol in zip(self._names, columns, strict=False):
            symbols |= dict(zip(names, symbol.elements(), strict=True))
        return lower_all(self.system.definitions, CASADI, symbols)

    @cached_property
    def _frozen(self) -> dict[str, Any]:
        return self._scope(self.x, self.u, self.p, self.flags)

    @cached_property
    def _live(self) -> dict[str, Any]:
        return self._scope(self.x, self.u, self.p)

    def __call__(self, exprs: Iterable[Expr]) -> casadi.SX:
        """A column of formulas, in which each condition on time is its flag's symbol."""
        return column(lower(expr, CASADI, self._frozen) for expr in exprs)

    def live(self, names: Iterable[str]) -> casadi.SX:
        """A column of definitions, in which conditions follow `t`."""
        return column(lower(Name(name), CASADI, self._live) for name in names)

    @cached_property
    def rates(self) -> casadi.SX:
        return self(self.system.rates.values())

    @cached_property
    def initial(self) -> casadi.SX:
        return self(self.system.initial.values())

    def function(self, *outputs: casadi.SX) -> casadi.Function:
        """A function of (t, x, u, p, flags)."""
        return casadi.Function("at_point", [self.t, self.x, self.u, self.p, self.flags], list(outputs))


@contextmanager
def quietly() -> Iterator[None]:
    """CasADi prints what its solvers think of a failure; we say it in the user's terms instead."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield
