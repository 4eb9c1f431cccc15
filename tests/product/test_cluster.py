"""The parallel seam, on a real Dask cluster of worker processes."""

import io
import os
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_iohmm as bi
from bayes_iohmm.data import limits
from bayes_iohmm.prognosis import fitting
from bayes_iohmm.runtime.workers import Held, parallel_map

pytestmark = pytest.mark.filterwarnings("ignore::bayes_iohmm.FitWarning")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.fixture
def data_set(tmp_path, history, monkeypatch):
    """The histories three times over, in many partitions, of which a fit samples a third."""
    monkeypatch.setattr(limits, "PARTITION_ROWS", 900)
    monkeypatch.setattr(fitting, "SAMPLE_ROWS", 1000)
    table = pd.concat(history.assign(unit=history["unit"] + copy, site=copy) for copy in "abc")
    table.to_parquet(tmp_path / "fleet", partition_cols=["site"], index=False)
    return tmp_path / "fleet"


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


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_tasks_bring_no_advice_from_dask(cluster):
    with bi.parallel(scheduler=cluster.scheduler_address):
        assert parallel_map(len, [np.ones(2_000_000)], "Counting") == [2_000_000]


@pytest.mark.slow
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


@pytest.mark.slow
def test_partitions_stay_on_the_workers_and_outlive_one(cluster, data_set, quick, point, monkeypatch):
    def job(current):
        fit = bi.fit(bi.read_fleet(data_set, partitioned=True), method="gem", **quick | {"states": 4})
        return fit, fit.predict(current), plan.decide(current, max_replacements=1)

    plan = bi.plan(point)
    expected, each, held_by = job(bi.read_fleet(data_set)), Held.each, []

    def after_a_death(held, *arguments):
        """Before the second pass over all partitions, the worker that holds the first is killed."""
        if len(held) > 4:
            held_by.append({key: list(where) for key, where in client.who_has(held._places).items()})
        if len(held) > 4 and len(held_by) == 2:
            (victim,) = held_by[-1][held._places[0].key][:1]
            next(
                own for own in cluster.workers.values() if own.worker_address == victim
            ).process.process.kill()
        each(held, *arguments)

    monkeypatch.setattr(Held, "each", after_a_death)
    with Client(cluster, set_as_default=False) as client, bi.parallel(scheduler=cluster.scheduler_address):
        found = job(data_set)
    assert all(held_by[0].values()) and all(held_by[-1].values())
    assert {own for where in held_by[0].values() for own in where} - {
        own for where in held_by[-1].values() for own in where
    }
    assert found[0].gem.objective == expected[0].gem.objective
    for table, whole in zip(found[1:], expected[1:], strict=True):
        pd.testing.assert_frame_equal(table, whole, check_exact=True)


@pytest.mark.slow
def test_the_flag_and_an_error_from_a_worker(cluster, command, folder):
    there = ["--scheduler", cluster.scheduler_address]
    found, expected = (
        command(folder, "predict", "model.nc", "history.csv", *where).stdout for where in (there, [])
    )
    assert len(pd.read_csv(io.StringIO(found))) == 20 and found == expected
    refused = command(folder, "evaluate", "history.csv", "--health", "smell", *there)
    assert refused.returncode == 2 and "'smell' is not a usable sensor" in refused.stderr
