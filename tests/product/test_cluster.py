"""The parallel seam, on a real Dask cluster of worker processes."""

import io
import os
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import bayes_iohmm as bi
from bayes_iohmm.workers import parallel_map

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


def whole_job(history, quick):
    fit = bi.fit(history, **quick | {"states": 4}, draws=12, tune=30, chains=2)
    plan = bi.plan(fit)
    return {
        "draws": pd.DataFrame(fit.parameters.moves.reshape(fit.parameters.draws, -1)),
        "lives": fit.predict(history),
        "values": plan.values,
        "decisions": plan.decide(history),
        "sizes": bi.select(history, **quick | {"states": [2, 3]}),
        "folds": bi.evaluate(history, folds=2, method="gem", **quick).scores,
    }


@pytest.mark.slow
def test_a_cluster_gives_the_local_results(cluster, history, quick):
    with bi.parallel(scheduler=cluster.scheduler_address):
        assert os.getpid() not in parallel_map(lambda _: os.getpid(), range(4), "Looking")
        found = whole_job(history, quick)
    for name, expected in whole_job(history, quick).items():
        pd.testing.assert_frame_equal(found[name], expected, check_exact=True, obj=name)


def test_a_killed_worker_changes_nothing(cluster, history, quick, tmp_path):
    def fit_or_die(marker, states):
        if states == 5 and not marker.exists():
            marker.touch()
            time.sleep(0.2)
            os._exit(1)
        return bi.fit(history, method="gem", **quick | {"states": states}).parameters.moves

    task = partial(fit_or_die, tmp_path / "died")
    with bi.parallel(scheduler=cluster.scheduler_address):
        found = parallel_map(task, range(2, 9), "Fitting")
    assert (tmp_path / "died").exists()
    assert all(np.array_equal(own, task(states)) for own, states in zip(found, range(2, 9), strict=True))


def test_the_flag_and_an_error_from_a_worker(cluster, command, folder):
    there = ["--scheduler", cluster.scheduler_address]
    found, expected = (
        command(folder, "predict", "model.nc", "history.csv", *where).stdout for where in (there, [])
    )
    assert len(pd.read_csv(io.StringIO(found))) == 20 and found == expected
    refused = command(folder, "evaluate", "history.csv", "--health", "smell", *there)
    assert refused.returncode == 2 and "'smell' is not a usable sensor" in refused.stderr
