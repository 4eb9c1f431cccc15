import base64
import json
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayes_iohmm as bi
from advised import at_loads
from bayes_iohmm.inference.posterior.diagnostics import Diagnostics
from bayes_iohmm.monitoring.drift import since_fit
from bayes_iohmm.monitoring.track_record import TrackRecord, review
from bayes_iohmm.prognosis.stack import Verdict
from bayes_iohmm.report.formats import chance, number, risk_and_limit, time_unit
from bayes_iohmm.report.outlook import outlook_of
from bayes_iohmm.report.page import write_page
from bayes_iohmm.report.trust import _sampling
from made_up import changed, stacked


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), np.uint8).astype(float)


def running(page):
    return page.table[page.table["status"] != "failed"].set_index("name")


@pytest.mark.parametrize("options", [{}, {"level": 0.5, "cap": 60, "horizon": 35, "future": "high"}])
def test_the_table_is_what_predict_and_decide_say(write, plan, in_service, options):
    shown = running(write(plan, in_service, **options))
    advice = plan.decide(in_service)
    lives = plan.fit.predict(in_service, **options) if options else at_loads(plan.fit, advice, in_service)
    lives, advice = (table.set_index("unit").loc[shown.index] for table in (lives, advice))

    def words(life):
        return f"{life:.0f}+" if life == options.get("cap") else f"{life:.0f}"

    assert len(shown) == 20 and advice["agreement"].min() < 1
    assert list(shown["median"]) == list(lives["rul_median"].map(words))
    assert list(shown["band"]) == list(lives["rul_lower"].map(words) + " to " + lives["rul_upper"].map(words))
    assert list(shown["chance_key"]) == list(lives["p_fail"])
    assert list(shown["agreement_key"]) == list(advice["agreement"])
    last = in_service.to_frame().groupby("unit")["action"].last()
    for unit, action in advice["action"].items():
        verb = "Keep at" if action == last[unit] else "Change to"
        gain = f" gains {number(advice['gain'][unit], 2)} a step" * (action != last[unit])
        gain += " no change clearly pays" * int(action == last[unit] and advice["margin"][unit] == 0)
        due = f"Replace now judged at {advice['load'][unit]}"
        assert shown["advice"][unit] == (due if action == "replace" else f"{verb} {action}{gain}")
    assert list(shown["risk_key"]) == list(advice["risk"])
    assert list(shown["risk_key"] >= shown["limit_key"]) == list(shown["status"] == "replace")
    assert list(shown["margin_key"]) == list(advice["margin"])
    assert list(shown["due_key"]) == list(advice["due_in"])
    for _, rows in shown.groupby("status"):
        assert rows["due_key"].is_monotonic_increasing


def test_the_schedule_lists_each_unit_in_its_period_beside_the_budget(page, plan, in_service):
    schedule, advice = (
        plan.schedule(in_service, period=20),
        plan.decide(in_service).query("status == 'running'"),
    )
    text = page.text.split("Schedule and budget")[1].split("In all")[0].replace("\xa0", " ")
    for period in schedule.drop("all").itertuples():
        due = advice[advice["due_in"].between(period.start, period.end, inclusive="left")]
        label = f" {int(period.start) or 'Now'} to {period.end - 1:.0f} "
        row = text.split(label)[-1].split(f" {number(period.spend)} ")[0]
        soonest = due.sort_values("due_in", kind="stable")["unit"][:10]
        assert set(re.findall(r"U\d\d", row)) == set(soonest)
        assert len(due) <= 10 or f"{len(due)} units" in row
    assert f"Spend to expect {number(schedule['spend']['all'])} on" in page.text


@pytest.mark.slow
def test_with_a_lead_time_the_advice_is_to_order(write, point, in_service):
    text = write(bi.plan(point, bi.Costs(1, 10, lead_time=12)), in_service).text
    assert re.search(r"Order replacements for \d+ of 20 units now", text) and "Replace now" not in text
    assert "comes 12 steps after its order" in text


def test_the_saving_is_measured_where_it_can_be_and_else_marked(write, page, plan, point, in_service):
    assert "The model's own estimate, not checked" in page.text
    table = bi.replay([(point, bi.simulate_fleet(40, seed=8).fleet)], plan.costs)
    rates = table.set_index("strategy")["cost_rate"]
    top = write(replace(plan, replayed=table), in_service).text.split("Fleet All")[0]
    assert f"best fixed age {1 - rates['policy'] / rates['fixed age']:.0%} ±" in top
    assert "on 40 held-out lives" in top and "own estimate" not in top


@pytest.mark.slow
def test_a_stack_shows_its_verdict_members_and_the_sensor_that_tells(write, history):
    table, rng = history.to_frame(), np.random.default_rng(0)
    noise = {name: rng.normal(size=len(table)) for name in ("temperature", "pressure", "current")}
    table = table.assign(**noise)
    fit = bi.fit(table, method="gem")
    page = write(bi.plan(fit), table)
    assert page.text.index(str(fit.verdict)) < page.text.index("Failures to expect")
    assert len(fit.members) > 1
    assert all(
        f"{name} {weight:.0%}" in page.text.split("The members and")[1] for name, weight, _ in fit.members
    )
    assert re.search(r"not what causes failure. vibration [6-9]\d%", page.text)
    worn = [unit["drivers"] for unit in page.charts["units"] if unit["failed"]]
    assert np.mean([own[0][0] == "vibration" for own in worn]) > 0.9


def test_a_unit_first_seen_part_way_is_drawn_at_its_true_age(write, point, in_service):
    table = in_service.take([10], [30]).to_frame()
    assert write(point, table[table["time"] > 20]).charts["units"][0]["ages"] == list(range(20, 30))


def test_it_opens_with_the_units_to_replace(page, plan, in_service):
    advice = plan.decide(in_service)[~in_service.failed]
    due = set(advice["unit"][advice["action"] == "replace"])
    assert due and set(page.table["name"][: len(due)]) == due
    assert f"Replace {len(due)} of 20 units now" in page.text
    expected = at_loads(plan.fit, advice, in_service, horizon=20)["p_fail"][~in_service.failed].sum()
    assert f"Failures to expect {expected:.1f} within 20 steps" in page.text


def test_failed_units_come_last_and_get_no_advice(page):
    failed = page.table.tail(5)
    assert list(failed["name"]) == ["U01", "U02", "U03", "U04", "U05"]
    assert set(failed["advice"]) == {"Failed"}
    assert failed[["median", "chance", "agreement"]].isna().all(axis=None)


def test_a_unit_replaced_at_its_last_row_gets_no_advice(write, plan, in_service):
    table = in_service.take([5, 6]).to_frame()
    table["replaced"] = table.index == table.index[-1]
    page = write(plan, table, horizon=20)
    assert page.table["advice"].iloc[-1] == "Replaced"
    assert page.table["median"].notna().tolist() == [True, False]
    assert "Among the 1 unit in service" in page.text


def test_work_orders_end_lives_and_are_never_overwritten(write, point, in_service, tmp_path):
    table = in_service.take([0, 10]).to_frame()
    table[table["failed"] == 1][["unit", "time"]].to_csv(orders := tmp_path / "orders.csv", index=False)
    page = write(point, table.drop(columns="failed"), events=orders)
    assert list(page.table["advice"]) == ["In service", "Failed"]
    with pytest.raises(bi.InputError, match="is an input"):
        bi.write_report(point, table, orders, events=orders)


def test_a_unit_that_failed_and_runs_again_is_in_service(write, point, in_service):
    table = in_service.take([0, 10]).to_frame().assign(unit="pump")
    page = write(point, table.assign(time=np.arange(len(table))))
    assert list(page.table["advice"]) == ["In service"]
    assert page.charts["units"][0]["ages"][-1] == in_service.lengths[10] - 1


def test_a_fleet_with_no_unit_in_service(write, plan, history):
    page = write(plan, history.take(range(4)))
    assert "No unit is in service" in page.text and "Failures to expect" not in page.text
    assert list(page.table["advice"]) == ["Failed"] * 4
    assert "What to do in each state" in page.text


def test_a_fit_alone_gives_no_advice(write, point, in_service):
    page = write(point, in_service)
    assert "20 units in service" in page.text
    assert not any(word in page.text for word in ("Advice", "Policy", "Agreement", "Replace now"))


def test_assumed_costs_are_marked_and_a_point_estimate_claims_no_agreement(page, awkward_page):
    assert "assumed" not in page.text and "Agreement" in page.text
    assert "Replace now assumed costs" in awkward_page.text and "Agreement" not in awkward_page.text


def test_warnings_stand_above_the_headline(write, point, in_service):
    sound = Diagnostics(r_hat=1.01, ess_bulk=900, ess_tail=900, divergences=0, draws=1000)
    assert "Yes Do independent" in write(changed(point, diagnostics=sound), in_service).text
    text = write(changed(point, diagnostics=replace(sound, r_hat=1.4)), in_service).text
    assert text.index("The sampler's chains disagree") < text.index("20 units in service")
    assert "No Do independent" in text


@pytest.mark.parametrize(
    ("flaw", "answers"),
    [
        ({"r_hat": 1.02}, [False, True, True]),
        ({"ess_tail": 399}, [True, False, True]),
        ({"divergences": 10}, [True, True, False]),
    ],
)
def test_the_samplers_checks_are_those_of_the_worst_chain(point, flaw, answers):
    sound = Diagnostics(r_hat=1.0, ess_bulk=900, ess_tail=900, divergences=0, draws=1000)
    light = changed(point, diagnostics=replace(sound, **flaw))
    fit = stacked(changed(point, diagnostics=replace(sound, draws=5000)), (0.1, light))
    assert [answer.passed for answer in _sampling(fit)] == answers


@pytest.mark.filterwarnings("ignore::bayes_iohmm.common.errors.FitWarning")
def test_a_model_that_misses_the_lifetimes_is_warned_of(write, small, history, in_service):
    """One stage means a constant hazard."""
    top = write(bi.fit(history, **small | {"states": 1, "classes": 1}), in_service).text.split("in service")[
        0
    ]
    assert "The model's lifetimes are off" in top


def test_bands_that_are_too_narrow_are_warned_of(write, monkeypatch, page, point, in_service):
    checks = bi.check(point)
    halved = checks.calibration.assign(coverage=checks.calibration["level"] / 2)
    monkeypatch.setattr("bayes_iohmm.report.trust.check", lambda fit: checks._replace(calibration=halved))
    assert "may be too narrow" in write(changed(point), in_service).text.split("in service")[0]
    assert "may be too narrow" not in page.text


def test_a_unit_older_than_all_histories_is_named(write, point, history, in_service):
    table = in_service.take([10, 11], [30, 30]).to_frame()
    table.loc[table.index[-1], "time"] = history.lengths.max() + 1
    assert "so check them: U12." in write(point, table).text


def test_no_failures_and_a_life_without_bound(write, small, history, in_service):
    with pytest.warns(bi.FitWarning):
        options = small | {"states": 2, "classes": 1, "priors": bi.Priors(mean_life=150)}
        fit = bi.fit(history.to_frame().assign(failed=0), **options)
    moves = fit.parameters.moves.copy()
    moves[..., 0] += moves[..., -1]
    moves[..., -1] = 0
    page = write(changed(fit, parameters=replace(fit.parameters, moves=moves)), in_service.take([10]))
    assert list(page.table["band"]) == ["∞ to ∞"]
    assert "No unit failed" in page.text and "Do the bands hold the truth?" not in page.text


def test_names_stay_text(awkward_page, awkward_names, page):
    assert {awkward_names[unit] for unit in ("U01", "U02", "U03")} < set(awkward_page.table["name"])
    for tag in ("script", "img"):
        assert len([1 for name, _ in awkward_page.tags if name == tag]) == page.source.count(f"<{tag}")
    assert awkward_names["vibration"] in awkward_page.charts["sensors"]
    images = [base64.b64decode(own["src"].split(",")[1]) for tag, own in awkward_page.tags if tag == "img"]
    labels = {text for image in images for text in ElementTree.fromstring(image).itertext()}
    assert {awkward_names["low"], awkward_names["medium"]} < labels


def test_timestamps_keep_their_unit(awkward_page, awkward_table):
    last = awkward_table.groupby("unit")["time"].last()
    shown = awkward_page.table.set_index(awkward_page.table["name"].str[:3])
    assert shown["time"]["U30"] == last["U30"].strftime("%Y-%m-%d %H:%M UTC none since")
    assert "median, hours" in awkward_page.text
    rows = awkward_table["unit"].value_counts().max()  # it is followed up to the latest time of all
    assert awkward_page.charts["units"][shown["place"]["U30"]]["ages"][-1] == 6 * (rows - 1)


def test_a_units_charts_follow_predict_and_end_at_the_table(page, plan, in_service):
    row = running(page).iloc[-1]
    unit = page.charts["units"][row["place"]]
    life = in_service.take([row["place"]])
    exact = plan.fit.predict(life, every_row=True, future=plan.decide(life)["load"][0]).iloc[unit["ages"]]
    assert unit["life"]["median"][-1] == row["median_key"]
    np.testing.assert_allclose(unit["life"]["median"], exact["rul_median"], rtol=0.05)
    chances = unpacked(unit["belief"]["chances"]).reshape(len(exact), -1) / 254
    np.testing.assert_allclose(chances @ np.arange(1, 7), exact["stage"], atol=0.1)


def test_a_units_risk_crosses_its_limit_where_the_advice_turns_to_replace(page, plan, in_service):
    unit = page.charts["units"][0]
    advice = plan.decide(in_service.take([0]), every_row=True).iloc[unit["ages"]]
    assert list(unpacked(unit["risk"]["reached"]) == 1) == list(advice["action"] == "replace")
    assert 0 < (advice["action"] == "replace").mean() < 1
    for line, column in (("risk", "risk"), ("limit", "risk_limit")):
        drawn = 1e5 ** (unpacked(unit["risk"][line]) / 254 - 1)
        np.testing.assert_allclose(drawn, advice[column].clip(1e-5), rtol=0.03)


@pytest.mark.parametrize("has_dates", [False, True])
@pytest.mark.slow
def test_with_stops_the_work_is_by_stop_and_names_those_that_will_not_last(
    write, point, in_service, dated, has_dates
):
    fit, data, one = (dated[0].fit, dated[1], "2026-01-20") if has_dates else (point, in_service, 0)
    plan = bi.plan(fit, bi.Costs(1, 10, stop_every=25, next_stop=one))
    page, advice = write(plan, data), plan.decide(data).query("status == 'running' and action != 'inspect'")
    names = ["The coming stop", "Stop 2 from now", "Stop 3 from now"]
    ahead = advice["stop"] - advice["time"]
    if has_dates:
        names, ahead = [f"The stop of 2026-{day}" for day in ("01-20", "02-14", "03-11")], ahead.dt.days
    text = page.text.split("Work by stop")[1]
    for place in (0, 1):
        listed = re.findall(r"U\d\d", text.split(names[place])[1].split(names[place + 1])[0])
        assert set(listed) == set(advice["unit"][ahead // 25 == place])
    assert (ahead // 25).nunique() > 1
    short = set(advice["unit"][advice["p_fail_before_stop"] > 0.5])
    named = re.findall(r"U\d\d", "".join(re.findall(r"Unlikely to reach [^.]*", page.text)))
    assert set(named) == short and (short or has_dates)
    assert "Replace now" not in page.text and "Replace at the stop" in page.text


def test_thinned_readings_keep_a_spike_and_a_gap(write, point):
    table = pd.DataFrame({"unit": "a", "time": np.arange(5000), "action": "low", "vibration": 2.0})
    table = table.assign(temperature=58.0, pressure=np.nan, current=31.0).drop(range(3000, 4000))
    table.loc[1251, "vibration"] = 9.0
    _, vibration, _, pressure, _ = write(point, table).charts["units"][0]["readings"]
    heights = unpacked(vibration[2])
    assert vibration[:2] == [2, 9] and len(heights) < 500 and pressure is None
    assert np.flatnonzero(heights == 254) / len(heights) == pytest.approx([0.25], abs=0.01)
    assert (heights == 255).mean() == pytest.approx(0.2, abs=0.01)


def test_the_file_depends_on_neither_cores_nor_matplotlib_settings(page, plan, in_service, tmp_path):
    with bi.parallel(jobs=2), matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        bi.write_report(plan, in_service, tmp_path / "again.html", horizon=20)
    assert (tmp_path / "again.html").read_text(encoding="utf-8") == page.source


def test_bad_input_is_refused_and_leaves_files_whole(point, in_service, tmp_path):
    old = tmp_path / "old.csv"
    in_service.to_frame().to_csv(old, index=False)
    before = old.read_bytes()
    for source, data, path, options, message in [
        (point, "absent.csv", tmp_path / "no" / "report.html", {}, "no folder"),
        (point, old, old, {}, "is an input"),
        ("model.nc", in_service, old, {}, "source is a str"),
        (point, in_service, old, {"level": 95}, "level is 95"),
        (point, in_service, old, {"future": "turbo"}, "unknown action"),
    ]:
        with pytest.raises(bi.InputError, match=message):
            bi.write_report(source, data, path, **options)
    assert old.read_bytes() == before and list(tmp_path.iterdir()) == [old]


@pytest.mark.slow
def test_the_command(page, plan, in_service, tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "bayes_iohmm", "report", "policy.nc", "units.csv", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    plan.save(tmp_path / "policy.nc")
    in_service.to_frame().to_csv(tmp_path / "units.csv", index=False)
    done = run("-o", "report.html", "--horizon", "20", "--jobs", "1")
    assert (done.returncode, done.stdout) == (0, "") and "Wrote report.html" in done.stderr
    assert type(page)(tmp_path / "report.html").text == page.text
    refused = run("-o", "policy.nc")
    assert refused.returncode == 2 and "is an input" in refused.stderr


@pytest.mark.parametrize(
    ("column", "unit"),
    [("Age (kilocycles)", "kilocycles"), ("run_hours", "hours"), ("cycle", "cycles"), ("weekday", "steps")],
)
def test_a_time_column_tells_its_unit_by_its_name(point, column, unit):
    assert time_unit(replace(point.schema, time=column)) == unit


def test_numbers_are_never_rounded_to_a_certainty():
    shown = ["<0.1%", "<0.1%", "1.2%", "10%", "50%", ">99%", ">99%"]
    assert [chance(p) for p in (0, 0.0004, 0.0123, 0.0999, 0.5, 0.996, 1)] == shown
    assert risk_and_limit([0.004561, 0.004598]) == ["0.456%", "0.46%"]
    assert [number(x) for x in (0.012345, 12345.6, 3 * 0.1, np.inf)] == ["0.0123", "12,346", "0.3", "∞"]


@pytest.fixture(scope="module")
def dated(history, small):
    """A plan, and pumps whose rows all end on one day but for U12, which has been silent for 60 days."""

    def on_a_calendar(fleet):
        table = fleet.to_frame()
        left = table.groupby("unit").cumcount(ascending=False) + 60 * (table["unit"] == "U12")
        return table.assign(time=pd.Timestamp("2025-12-31") - pd.to_timedelta(left, "D"))

    with bi.parallel(jobs=1):
        fit = changed(bi.fit(on_a_calendar(history), **small), held_out=())
        return bi.plan(fit, bi.Costs(1, 10)), on_a_calendar(bi.simulate_fleet(12, censored=1, seed=2).fleet)


@pytest.mark.slow
def test_a_silent_unit_heads_the_table_and_does_not_look_current(write, dated):
    plan, table = dated
    page, advice = write(plan, table), plan.decide(table).set_index("unit").loc["U12"]
    first = page.table.iloc[0]
    assert (advice["action"], first["advice"]) == ("inspect", f"Inspect meanwhile at {advice['load']}")
    assert first["name"] == "U12" + advice["data_quality"] and first["time"] == "2025-11-01 none since"
    assert "as of 2025-12-31" in page.text and page.text.count("none since") == 1
    assert "The records of U12 are doubtful" in write(plan.fit, table).text


@pytest.mark.parametrize(
    ("day", "shown"), [("2025-12-20", ""), ("2026-01-09", ", with readings up to 2025-12-31")]
)
def test_the_page_is_for_the_time_asked(write, dated, day, shown):
    plan, table = dated
    page = write(plan.fit, table, as_of=day)
    assert f"as of {day}{shown} Fleet" in page.text
    assert sorted(page.table["chance_key"]) == sorted(plan.fit.predict(table, as_of=day)["p_fail"])


@pytest.mark.slow
def test_an_outdated_model_leads_the_page_and_its_merits_go(page, plan, in_service, tmp_path):
    verdict = Verdict(0.59, 0.05, 1.0, (10.0,), 30, 24)
    plan, cache = replace(plan, fit=changed(plan.fit, verdict=verdict)), {}
    advice = plan.decide(in_service)
    advice["changed"] = np.where(advice["unit"] == "U10", "low", "")
    outlook = outlook_of(plan.fit, in_service, advice)
    at_fit = pd.DataFrame({"unit": in_service.units, "time": 1, "restarts": 0, "status": "running"})
    said = {"unit": "U01", "time": 5, "action": "high", "p_fail": 0.03, "horizon": 10}
    said |= {"rul_median": 3, "rul_lower": 1, "rul_upper": 9}
    lives = review(in_service, since_fit(in_service, at_fit), pd.DataFrame([said]))

    def text(warnings, cache):
        track = TrackRecord(lives, 5, 0.4, warnings)
        write_page(plan, outlook, tmp_path / "page.html", track=track, cache=cache)
        return type(page)(tmp_path / "page.html").text

    sound = text([], cache)
    assert text([], json.loads(json.dumps(cache))) == sound
    outdated = text(["Parts fail <sooner>."], cache)
    for merit in ("41% less error", "over the best fixed age", "Are the bands wide enough", "In simulation"):
        assert merit in sound and merit not in outdated
    assert outdated.index("Fit again") < outdated.index("Parts fail <sooner>.") < outdated.index("units now")
    assert "Fit again" not in sound and sound.count(" was low") == 1
    assert "5 failures where 0.4 were expected" in sound and "Failed without warning" in sound
    assert sound.count("Nothing was said of it") == 4
