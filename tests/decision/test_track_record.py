"""What was said of lives that have ended, and the comparison of a plant with its histories."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from bayes_iohmm.data.present import as_of
from bayes_iohmm.model.simulation import example_parameters
from bayes_iohmm.monitoring.drift import (
    at_each_pace,
    change_point,
    changed_cohort,
    last_rows,
    log_ratios,
    mean_by_age,
    since_fit,
)
from bayes_iohmm.monitoring.track_record import review, track_record
from made_up import changed

FIT_DAY = pd.Timestamp("2025-01-01")
DAY = pd.Timedelta("1D")
SILENT = pd.DataFrame()


def pumps(seed, change=lambda life: life, good_lives=0, count=12):
    """Each pump's lives end to end from the day after the fit. Those after the good ones are changed."""
    lives = [life for _, life in bi.simulate_fleet(6 * count, seed=seed).fleet.to_frame().groupby("unit")]
    lives = [life if n < good_lives * count else change(life) for n, life in enumerate(lives)]
    table = pd.concat(life.assign(unit=f"P{n % count:02}") for n, life in enumerate(lives))
    table["time"] = FIT_DAY + DAY * (table.groupby("unit").cumcount() + 1)
    return table[table["time"] <= FIT_DAY + 365 * DAY].reset_index(drop=True)


def ending(rows):
    return rows.assign(failed=1 * (np.arange(len(rows)) == len(rows) - 1), bad=True)


def sudden(life):
    return ending(life.head(len(life) // 2))


def fast(life):
    return ending(life.iloc[::2])


@pytest.fixture(scope="module")
def fit():
    table = bi.simulate_fleet(30, seed=1).fleet.to_frame()
    table["time"] = FIT_DAY - DAY * table.groupby("unit").cumcount(ascending=False)
    with bi.parallel(jobs=1):
        return bi.fit(table, method="gem", form="pace", states=24, classes=3, baseline=False)


def judged(fit, table):
    at_fit = pd.DataFrame({"unit": ["U01"], "time": FIT_DAY.value // 1000, "restarts": 0, "status": "failed"})
    return track_record(fit, bi.as_fleet(table, fit.schema), at_fit, SILENT)


def test_sound_years_raise_no_alarm_and_have_about_the_failures_expected(fit):
    years = [judged(fit, pumps(seed)) for seed in range(10, 20)]
    assert sum(bool(year.warnings) for year in years) <= 1
    assert sum(year.expected for year in years) == pytest.approx(
        sum(year.failures for year in years), rel=0.3
    )


@pytest.mark.parametrize("change", [sudden, fast])
@pytest.mark.parametrize("good_lives", [0, 2])
@pytest.mark.slow
def test_a_batch_that_fails_at_half_its_life_is_caught_within_five_failures(fit, change, good_lives):
    caught = []
    for seed in range(20, 30):
        table = pumps(seed, change, good_lives)
        table = table[table["time"] <= table.query("bad == True and failed == 1")["time"].nsmallest(5).max()]
        track = judged(fit, table)
        assert track.failures == table["failed"].sum() == len(track.lives)
        counts = f"{track.failures} failures since the fit, where"
        caught.append(any(counts in warning and "fit again" in warning for warning in track.warnings))
    assert sum(caught) >= (9 if change is sudden else 7)  # a slow pump at twice its pace is only a fast one


def test_a_warning_outlasts_the_batch(fit):
    table = pumps(2)
    table.loc[(table["time"] == FIT_DAY + 30 * DAY) & (table["unit"] < "P06"), "failed"] = 1
    assert "fail sooner" in judged(fit, table).warnings[0]


def test_fast_wear_is_caught_where_every_part_is_replaced_in_time(fit):
    table = pumps(3, lambda life: fast(life.head(len(life) * 4 // 5)))
    track = judged(fit, table.rename(columns={"failed": "replaced"}))
    assert track.failures == 0 and "wear faster" in track.warnings[0]


def test_a_pace_that_the_histories_seem_to_have_too_is_no_change(fit):
    def seems_fast(fit):
        return any("wear faster" in text for text in judged(fit, plant).warnings)

    plant, histories = (pumps(seed, fast).drop(columns="bad") for seed in (3, 4))
    misjudged = fit.gem.health_index(bi.as_fleet(histories, fit.schema))
    assert seems_fast(fit) and not seems_fast(changed(fit, view=misjudged))


def test_the_mean_by_age_keeps_the_last_value_of_a_life_that_has_ended():
    assert mean_by_age(np.array([1.0, 3, 2, 5, 7, 4]), np.array([0, 2, 5, 6])) == pytest.approx(
        [7 / 3, 12 / 3, 14 / 3]
    )


def test_one_sudden_failure_is_chance(fit):
    table = pumps(4).query("time < '2025-01-20'")
    table.loc[table[table["unit"] == "P03"].index[-1], "failed"] = 1
    track = judged(fit, table)
    assert (track.failures, track.warnings) == (1, [])


def test_pumps_that_are_first_seen_worn_do_not_look_fast(fit):
    table = bi.simulate_fleet(20, seed=5).fleet.to_frame().groupby("unit").tail(12)
    table = table.assign(
        unit="N" + table["unit"], time=FIT_DAY + DAY * (1 + table.groupby("unit").cumcount())
    )
    track = judged(fit, table)
    assert (track.failures, track.warnings) == (20, [])


def test_a_shift_in_the_whole_fleet_is_caught_and_one_faulty_sensor_is_not(fit):
    table = pumps(6).query("time < '2025-06-01'")
    later, one = table["time"] > "2025-05-25", (table["time"] > "2025-01-20") & (table["unit"] == "P01")
    (warning,) = judged(fit, table.assign(current=table["current"] + 15 * later)).warnings
    assert "current is off in 12 units" in warning
    for faulty in (table["current"].mask(one, 31.0), table["current"] + 15 * one):
        assert not judged(fit, table.assign(current=faulty)).warnings


def test_new_parts_that_read_otherwise_are_caught(fit):
    table = pumps(7, lambda life: life.assign(temperature=life["temperature"] + 6), good_lives=1)
    assert any("a new part looks more worn" in warning for warning in judged(fit, table).warnings)


def test_silence_adds_no_expected_failures(fit):
    lives = bi.as_fleet(pumps(8).query("time < '2025-03-01'"), fit.schema)
    at_fit = last_rows(as_of(lives, "2025-01-10"))
    now, later = (track_record(fit, fleet, at_fit, SILENT) for fleet in (lives, as_of(lives, "2025-12-01")))
    assert now[1:] == later[1:]
    assert track_record(fit, lives, last_rows(lives), SILENT)[1:] == (0, 0.0, [])


def test_the_bound_holds_however_often_one_looks():
    events = np.random.default_rng(0).random((500, 365)) < -np.expm1(-0.05)
    ratios = log_ratios(events, np.array(0.05), np.array(0.15))
    alarms = [change_point(np.arange(365), year, 3650) is not None for year in ratios]
    assert 0.01 < np.mean(alarms) <= 0.1
    assert change_point(np.arange(20), np.repeat([-1.0, 2.0], 10), 100) == 10


def test_lives_that_make_up_for_their_own_first_rows_raise_no_alarm():
    steps, ratios = np.arange(20), np.repeat([-2.0, 2.0], 10)
    assert changed_cohort(np.zeros(20, dtype=int), steps, ratios, 100) is None
    assert changed_cohort(steps // 10, steps, ratios, 100) == 1


def test_the_paces_are_powers_of_the_transition_matrix():
    model = example_parameters()
    usual, twice, half = (replace(model, moves=moves[None]) for moves in at_each_pace(model.moves[0]))
    matrix = model.transitions()[0]
    np.testing.assert_allclose(usual.transitions()[0], matrix)
    np.testing.assert_allclose(twice.transitions()[0], matrix @ matrix, atol=1e-12)
    np.testing.assert_allclose(half.transitions()[0], (matrix + np.eye(matrix.shape[-1])) / 2)


def lives_of(**spans):
    """For each unit, its lives as (first time, last time, how it ended)."""
    rows = [
        (unit, time, 0.1 * time, time == last and end == "failed", time == last and end == "replaced")
        for unit, lives in spans.items()
        for first, last, end in lives
        for time in range(first, last + 1)
    ]
    return bi.read_fleet(pd.DataFrame(rows, columns=["unit", "time", "wear", "failed", "replaced"]))


def answers(*rows):
    table = pd.DataFrame(rows, columns=["unit", "time", "action", "rul_lower", "rul_upper"])
    return table.assign(p_fail=0.03, horizon=5, rul_median=table["rul_lower"], status="running")


def test_a_review_worked_by_hand():
    lives = lives_of(
        old=[(1, 10, "failed")],
        late=[(1, 10, "failed")],
        warned=[(1, 5, "failed"), (6, 20, "failed"), (21, 40, "")],
        blind=[(1, 21, "failed")],
        spared=[(1, 22, "replaced")],
        outlasted=[(1, 23, "replaced")],
        unheard=[(1, 24, "failed")],
    )
    at_fit = pd.DataFrame(
        {"unit": ["old", "late", "warned"], "time": 10, "restarts": 0, "status": ["failed", *["running"] * 2]}
    )
    said = answers(
        ("late", 10, "replace", 0, 2),
        ("warned", 10, "run", 12, 30),
        ("warned", 16, "inspect", 1, 9),
        ("warned", 19, "replace", 0, 3),
        ("warned", 25, "replace", 0, 3),  # of its next life
        ("blind", 19, "run", 9, 50),
        ("spared", 20, "replace", 5, 9),
        ("outlasted", 15, "run", 0, 7),
    )
    afterwards = answers(("blind", 21, "replace", 0, 1)).assign(status="failed")
    found = review(lives, since_fit(lives, at_fit), pd.concat([said, afterwards])).set_index("unit")
    assert list(found.index) == ["late", "warned", "blind", "spared", "outlasted", "unheard"]
    assert list(found["life"]) == [10, 15, 21, 22, 23, 24]
    assert list(found["warning"].fillna(-1)) == [0, 4, -1, 2, -1, -1]
    assert list(found["band_held"].astype(object).fillna("open")) == [
        True,
        True,
        False,
        "open",
        False,
        "open",
    ]
    assert list(found.loc["warned", ["answers", "last_action", "last_lead", "bands_held"]]) == [
        3,
        "replace",
        1,
        2 / 3,
    ]
    assert list(found["note"][["blind", "unheard"]]) == ["failed without warning", "nothing was said of it"]


def test_a_review_where_time_starts_again_with_each_life():
    at_fit = last_rows(lives_of(a=[(1, 30, "failed"), (1, 8, "")]))
    lives = lives_of(a=[(1, 30, "failed"), (1, 20, "failed"), (1, 6, "failed"), (1, 3, "")])
    said = answers(("a", 5, "replace", 0, 3), ("a", 18, "replace", 0, 3)).assign(restarts=[2, 1])
    found = review(lives, since_fit(lives, at_fit), said)
    assert found[["life", "warning"]].to_numpy().tolist() == [[6, 1], [20, 2]]
