"""The batch engine: many parameter sets at once, through machine code made for the model."""

from epiframe.simulation.batch.integrator import BatchIntegrator
from epiframe.simulation.batch.many import simulate_many

__all__ = ["BatchIntegrator", "simulate_many"]
