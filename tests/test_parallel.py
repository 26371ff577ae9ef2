import os
import time

import pytest

import epiframe
from epiframe import parallel


def studies(influenza, distancing):
    fit = influenza[1] | {"backend": "shooting", "seed": 3}
    control = {"end": 40, "minimize": "integral(10*I + u^2)", "backend": "casadi", "starts": 3}
    sensitivity = {"of": "r0", "ranges": {"beta": [0.1, 1], "gamma": [0.1, 1]}, "samples": 20_000}
    return [
        {
            "model": influenza[0],
            "fit": fit | {"intervals": "bootstrap", "resamples": 40},
            "sensitivity": sensitivity,
        },
        {"model": influenza[0], "fit": fit | {"intervals": "profile", "backend": "casadi"}},
        {"model": distancing, "control": control, "sweep": {"grid": {"beta": [0.4, 0.6, 0.7]}}},
    ]


def findings(study):
    return {key: value for key, value in epiframe.run(study).to_dict().items() if key != "provenance"}


def test_results_do_not_depend_on_the_number_of_processes(influenza, distancing, monkeypatch):
    alone = [findings(study) for study in studies(influenza, distancing)]
    monkeypatch.setattr(parallel, "WORTH_PROCESSES_SECONDS", 0)
    with epiframe.workers(jobs=2):
        assert set(parallel.run_all(lambda _: os.getpid(), range(4), "tasks")) != {os.getpid()}
        assert [findings(study) for study in studies(influenza, distancing)] == alone


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    ) as running:
        yield running


def test_a_cluster_that_loses_a_worker(cluster, tmp_path, influenza, distancing):
    def task(item):
        if item == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").write_text(str(os.getpid()))
            os.kill(os.getpid(), 9)
        time.sleep(0.05)
        return item**2

    study = studies(influenza, distancing)[-1]
    alone = findings(study)
    with epiframe.workers(scheduler=cluster.scheduler_address):
        assert parallel.run_all(task, range(12), "tasks") == [item**2 for item in range(12)]
        assert findings(study) == alone
    assert int((tmp_path / "died").read_text()) != os.getpid()
