"""Models: their parts, their file format, and the checks that make one trustworthy."""

from epiframe.model.model import Model, flow
from epiframe.model.parts import Compartment, Control, Flow, Parameter

__all__ = ["Compartment", "Control", "Flow", "Model", "Parameter", "flow"]
