"""How often the 95% intervals hold the truth, on outbreaks simulated from the SIR model.

python tests/benchmarks/interval_coverage.py [TRIALS]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import epiframe
from epiframe.parallel import run_all

MODEL, TIMES, FORECAST = (
    epiframe.load_model("sir").with_values({"N": 10_000, "I0": 10}),
    np.arange(2.0, 61, 2),
    10,
)
TRUTH = epiframe.simulate(
    MODEL, times=[*TIMES, TIMES[-1] + FORECAST], outputs={"y": "incidence(infection)"}
).outputs["y"]
NOISE = {
    "least-squares": lambda random, mean: random.normal(mean, 20),
    "poisson": lambda random, mean: random.poisson(mean),
    "negative-binomial": lambda random, mean: random.negative_binomial(10, 10 / (10 + mean)),
}


def trial(loss, intervals, seed):
    *observed, future = NOISE[loss](np.random.default_rng(seed), TRUTH)
    result = epiframe.fit(
        MODEL,
        data=pd.DataFrame({"t": TIMES, "y": observed}),
        time="t",
        observe={"y": "incidence(infection)"},
        estimate={"beta": [0.05, 2], "gamma": [0.01, 2]},
        loss=loss,
        intervals=intervals,
        forecast=FORECAST,
        backend="shooting",
        starts=1,
        seed=seed,
    )
    curve = result.curves["y"]
    claims = [
        (result.intervals["beta"], 0.5),
        (result.intervals["gamma"], 0.25),
        (result.r0.interval, 2),
        ((curve.lower[-1], curve.upper[-1]), TRUTH[-1]),
        ((curve.predicted_lower[-1], curve.predicted_upper[-1]), future),
    ]
    return [lower <= truth <= upper for (lower, upper), truth in claims]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(
        "| Loss | Intervals | Trials | beta | gamma | R0 | Forecast mean | Next observation |\n"
        + "|---" * 8
        + "|"
    )
    for loss in NOISE:
        for intervals, count in (("wald", trials), ("profile", trials), ("bootstrap", trials // 4)):
            shares = np.mean(run_all(partial(trial, loss, intervals), range(count), "trials"), axis=0)
            print(
                f"| {loss} | {intervals} | {count} | {' | '.join(f'{share:.0%}' for share in shares)} |",
                flush=True,
            )
