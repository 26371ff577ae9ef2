"""The real-coded genetic algorithm of Fatmawati et al., Commun. Math. Biol. Neurosci. 2022:114."""

from typing import Any

from epiframe import hookimpl


@hookimpl
def epiframe_estimators() -> list[Any]:
    from epiframe_ga.estimator import GeneticAlgorithm

    return [GeneticAlgorithm()]
