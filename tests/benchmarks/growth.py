"""Ten times the work should take at most fifteen times as long and ten times the memory."""

import numpy as np
import pandas as pd
from measuring import Row, best_time, duration, in_fresh_process

import epiframe


def mesh(size):
    model = epiframe.load_model("seiqr-diphtheria")
    return lambda: epiframe.optimal_control(
        model, end=100, minimize="integral(i + u1^2 + u2^2)", hold=100 / size, backend="casadi"
    )


def data(size):
    model, times = epiframe.load_model("sir"), np.linspace(0, 100, size)
    noisy = epiframe.simulate(model, times=times).states["I"] + np.random.default_rng(0).normal(0, 3, size)
    frame = pd.DataFrame({"t": times, "y": noisy})
    return lambda: epiframe.fit(
        model,
        data=frame,
        time="t",
        observe={"y": "I"},
        estimate={"beta": [0.1, 2], "gamma": [0.05, 1]},
        starts=2,
    )


def samples(size):
    model, beta = epiframe.load_model("seis-tb"), np.random.default_rng(0).uniform(size=size)
    return lambda: epiframe.simulate_many(model, {"beta": beta}, [5, 10, 15])


def measure(work, size):
    with epiframe.workers(jobs=1):
        return best_time(globals()[work](size), 3)[0]


def tenfold(_):
    for work, size, noun in (
        ("mesh", 100, "intervals"),
        ("data", 200, "data points"),
        ("samples", 100_000, "samples"),
    ):
        (small, little), (large, much) = (
            in_fresh_process("growth", "measure", work, size * factor) for factor in (1, 10)
        )
        title = f"{10 * size:,} {noun} against {size:,}"
        yield Row(f"{title}: time", duration(large), duration(small), large / small, 15, at_most=True)
        yield Row(f"{title}: memory", f"{much:.0f} MB", f"{little:.0f} MB", much / little, 10, at_most=True)
