"""Screening, scaling, baselines and the health index, on fleets whose make-up is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.features.indices.base import IndexOptions
from bayes_iohmm.features.indices.linear import LinearIndex
from bayes_iohmm.features.screening import gauges, screened, unusable_sensors
from bayes_iohmm.features.survival import life_fractions


def fleet_of(make, units=30, seed=0):
    """`make(rng, wear)` gives one life's columns."""
    rng, lives = np.random.default_rng(seed), []
    for unit in range(units):
        wear = np.linspace(0, 1, rng.integers(80, 160)) ** 3
        lives.append(pd.DataFrame({"unit": unit, "time": np.arange(len(wear)), **make(rng, wear)}))
    table = pd.concat(lives)
    return bi.read_fleet(
        table, all_failed=True, sensors=[name for name in table if name not in ("unit", "time", "action")]
    )


def noisy(rng, values, scale=0.1):
    return values + scale * rng.normal(size=len(values))


def index_of(fleet):
    evidence = LinearIndex.learn(fleet, IndexOptions(baseline=True))(fleet)
    return evidence.features[:, 0], life_fractions(fleet) ** 3


def test_screening_does_not_depend_on_the_unit_of_measure():
    def make(rng, wear):
        good = noisy(rng, wear)
        return {
            "tiny": 1e-9 * good,
            "offset": 1e4 + noisy(rng, wear),
            "fahrenheit": 32 + 1.8 * good,
            "constant": 1e9,
            "stuck": 1e6 * (1 + (rng.random(len(wear)) < 0.01)),
            "sparse": np.where(rng.random(len(wear)) < 0.6, np.nan, noisy(rng, wear)),
        }

    fleet = fleet_of(make)
    fleet = replace(fleet, schema=replace(fleet.schema, sensors_named=False))
    assert unusable_sensors(fleet) == {
        "fahrenheit": "a copy of tiny",
        "constant": "constant",
    }
    kept, notes = screened(fleet)
    assert kept.schema.sensors == ("tiny", "offset", "stuck", "sparse")
    assert "fahrenheit (a copy of tiny)" in notes[0]
    assert gauges(kept).tolist() == [0, 1, 3]
    assert screened(fleet_of(make))[0].schema.sensors == fleet.schema.sensors, "these were named"


def test_fd001_keeps_its_fourteen_informative_sensors(real_data):
    kept = screened(bi.read_fleet(real_data / "cmapss" / "train_FD001.txt"))[0]
    assert tuple(kept.schema.sensors[place] for place in gauges(kept)) == tuple(
        f"s{n}" for n in (2, 3, 4, 7, 8, 9, 11, 12, 13, 14, 15, 17, 20, 21)
    )


def test_only_amplitudes_are_logged():
    fleet = fleet_of(
        lambda rng, wear: {"rms": np.exp(noisy(rng, 3 * wear)), "heat": noisy(rng, 20 + 40 * wear, 1)}
    )
    scaling = LinearIndex.learn(fleet, IndexOptions(baseline=False)).scaling
    assert scaling.logged.tolist() == [True, False]


def test_a_condition_is_told_from_the_wear_that_goes_with_it():
    def make(rng, wear):
        gentle = rng.random(len(wear)) < 0.1 + 0.8 * (wear > 0.3)
        return {"action": np.where(gentle, "gentle", "hard"), "heat": noisy(rng, 10 * wear - 3.0 * gentle)}

    centres = LinearIndex.learn(fleet_of(make), IndexOptions(baseline=False)).scaling.centres
    assert centres[1, 0] - centres[0, 0] == pytest.approx(3, abs=0.1)


def test_each_units_own_level_is_taken_off():
    index, wear = index_of(fleet_of(lambda rng, wear: {"heat": noisy(rng, wear + 5 * rng.normal(), 0.05)}))
    assert np.corrcoef(index, wear)[0, 1] > 0.97


def test_faults_that_move_a_sensor_opposite_ways_both_raise_the_index():
    def make(rng, wear):
        return {"flow": noisy(rng, rng.choice([-1, 1]) * wear, 0.05), "idle": noisy(rng, 0 * wear)}

    index, wear = index_of(fleet_of(make))
    assert np.corrcoef(index, wear)[0, 1] > 0.95


def test_a_missing_sensor_lowers_the_weight_and_does_not_shift_the_index():
    fleet = fleet_of(lambda rng, wear: {"a": noisy(rng, wear), "b": noisy(rng, -wear)})
    index = LinearIndex.learn(fleet, IndexOptions(baseline=False))
    whole = index(fleet)
    fleet.readings[:, 1] = np.nan
    half = index(fleet)
    assert np.polyfit(whole.features[:, 0], half.features[:, 0], 1)[0] == pytest.approx(1, abs=0.05)
    assert half.weights.mean() == pytest.approx(0.5, abs=0.1)
