"""Ten thousand trajectories on one core, beside an odeint loop and diffrax."""

import os
import tempfile

import numpy as np
from measuring import best_time, faster, in_fresh_process
from scipy.integrate import odeint

MU, INITIAL, TIMES, RTOL = 1 / 70.8, (35239878.0, 40000.0, 21918.0), np.arange(16.0), 1e-6
SAMPLES = np.random.default_rng(0).uniform(0, 1, (10_000, 3))


def seis(x, _, beta, gamma, alpha):
    s, e, i = x
    total = s + e + i
    infection = beta * s * i / total
    return (
        MU * total - infection - MU * s + gamma * i,
        infection - (MU + alpha) * e,
        alpha * e - (MU + gamma) * i,
    )


def by_odeint(samples=SAMPLES, rtol=RTOL):
    return np.array(
        [
            odeint(seis, INITIAL, TIMES, args=tuple(row), rtol=rtol, atol=rtol * 1e-3)
            for row in samples.tolist()
        ]
    )


def prepare_odeint():
    return by_odeint


def prepare_diffrax():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, x, args: jax.numpy.stack(seis(x, t, *args)))

    def one(row):
        control = diffrax.PIDController(rtol=RTOL, atol=RTOL * 1e-3)
        saving, forward = diffrax.SaveAt(ts=TIMES), diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0.0,
            15.0,
            None,
            jax.numpy.array(INITIAL),
            row,
            saveat=saving,
            stepsize_controller=control,
            adjoint=forward,
        ).ys

    compiled = jax.jit(jax.vmap(one))
    return lambda: np.asarray(compiled(SAMPLES))


def prepare_epiframe():
    import epiframe

    model, many = epiframe.load_model("seis-tb"), epiframe.simulate_many
    return lambda: many(model, dict(zip(("beta", "gamma", "alpha"), SAMPLES.T, strict=True)), TIMES, RTOL)


def measure(tool):
    """Seconds for the first call and for a later one, and the worst relative error in 200 samples."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as empty:
        os.environ["EPIFRAME_CACHE"] = empty
        work = globals()[f"prepare_{tool}"]()
        first, _ = best_time(work, 1)
        later, found = best_time(work, 2 if tool == "odeint" else 15)
    return first, later, float(np.abs(found[:200] / by_odeint(SAMPLES[:200], 1e-12) - 1).max())


def trajectories(_):
    (first, later, error), _ = in_fresh_process("batch", "measure", "epiframe")
    for peer, target in (("odeint", 100), ("diffrax", 2)):
        (their_first, their_later, their_error), _ = in_fresh_process("batch", "measure", peer)
        assert error <= their_error
        yield faster(
            f"10,000 SEIS trajectories, compiled (error {error:.0e})",
            later,
            f"{peer} (error {their_error:.0e})",
            their_later,
            target,
        )
        yield faster("The same, first call", first, peer, their_first, 1)
