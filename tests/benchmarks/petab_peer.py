"""pyPESTO with AMICI, which needs a C++ compiler and the environment's own `swig` on the PATH."""

import logging
import os
import tempfile

import numpy as np
from measuring import best_time


def by_pypesto(path, starts):
    """Seconds to compile, seconds to optimise, and the best objective."""
    import pypesto.optimize
    import pypesto.petab

    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        compiling, problem = best_time(
            lambda: pypesto.petab.PetabImporter.from_yaml(path).create_problem(verbose=False), 1
        )
        np.random.seed(0)
        optimizer = pypesto.optimize.FidesOptimizer(verbose=50)
        seconds, result = best_time(
            lambda: pypesto.optimize.minimize(problem, optimizer, starts, progress_bar=False), 1
        )
    return compiling, seconds, result.optimize_result.fval[0]
