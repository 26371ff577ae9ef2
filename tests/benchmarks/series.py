"""What a long series costs, beside constant rates."""

import numpy as np
from measuring import Row, best_time, duration

import epiframe

DAYS = 3 * 365
SAMPLES = {"beta": np.linspace(0.4, 0.6, 1000)}


EVENTS = {
    "weekly pulses": {"pulse": {"at": 7, "every": 7, "set": {"S": "0.995*S", "R": "R + 0.005*S"}}},
    "triggered lockdowns": {
        "close": {"when": "I >= 0.03", "set": {"beta": 0.2}},
        "open": {"when": "I <= 0.005", "set": {"beta": 0.5}},
    },
}


LATENT_PERIODS = {
    "3.3 days in four stages": (3.3, 4),
    "3.3 days in twelve stages": (3.3, 12),
    "an hour": (1 / 24, 1),
    "90 seconds": (1 / 960, 1),
}


def sirs(points=0, between="steps", events=None):
    times = np.linspace(0, DAYS, points + 1)
    values = 1 + 0.2 * np.sin(times / 58) + np.random.default_rng(0).normal(0, 0.05, len(times))
    series = {"contacts": {"times": times, "values": values, "between": between}}
    return epiframe.Model(
        compartments={"S": 0.99, "I": 0.01, "R": 0},
        parameters={"beta": 0.5} | ({} if points else {"contacts": 1}),
        series=series if points else {},
        definitions={"new": "beta*contacts*S*I"},
        equations={"S": "R/200 - new", "I": "new - I/4", "R": "I/4 - R/200"},
        events=events or {},
    )


def seir(latent_period, stages, is_daily):
    daily = sirs(DAYS).to_dict()["series"]
    return epiframe.Model(
        compartments={"S": 0.99, "E": 0, "I": 0.01, "R": 0},
        parameters={"beta": 0.5} | ({} if is_daily else {"contacts": 1}),
        series=daily if is_daily else {},
        flows={
            "infection": epiframe.flow("S", "E", "beta*contacts*S*I"),
            "onset": epiframe.flow("E", "I", f"E/{latent_period}", stages=stages),
            "recovery": epiframe.flow("I", "R", "I/4"),
            "waning": epiframe.flow("R", "S", "R/200"),
        },
    )


def beside_constant(name, own, constant):
    return Row(name, duration(own), f"constant: {duration(constant)}", own / constant, 5, True)


RUNS = {
    "`simulate`": lambda model: epiframe.simulate(model, end=DAYS),
    "1,000 runs, read daily": lambda model: epiframe.simulate_many(model, SAMPLES, np.arange(DAYS + 1)),
    "1,000 runs, read at the end": lambda model: epiframe.simulate_many(model, SAMPLES, [DAYS]),
}


def seconds(run, model):
    return best_time(lambda: run(model), repeats=5)[0]


def daily_series(arguments):
    for name, run in RUNS.items():
        constant = seconds(run, sirs())
        daily = {between: seconds(run, sirs(DAYS, between)) for between in ("steps", "lines", "spline")}
        for between, own in daily.items():
            yield beside_constant(f"{name}, {between}", own, constant)
        tenfold = seconds(run, sirs(10 * DAYS))
        beside = f"daily: {duration(daily['steps'])}"
        yield Row(f"{name}, ten steps a day", duration(tenfold), beside, tenfold / daily["steps"], 12, True)
    for name, events in EVENTS.items():
        constant = seconds(RUNS["`simulate`"], sirs(events=events))
        for between in ("steps", "lines", "spline"):
            own = seconds(RUNS["`simulate`"], sirs(DAYS, between, events))
            yield beside_constant(f"`simulate` with {name}, {between}", own, constant)
    for name, waiting in LATENT_PERIODS.items():
        constant, own = (seconds(RUNS["`simulate`"], seir(*waiting, is_daily)) for is_daily in (False, True))
        yield beside_constant(f"`simulate`, latent for {name}", own, constant)
