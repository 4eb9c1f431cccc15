import io

import numpy as np
import pytest
from matplotlib import pyplot, rc_context
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import bayes_iohmm as bi
from bayes_iohmm import report
from bayes_iohmm.report.outlook import outlook_of
from made_up import changed


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def checks(point):
    return bi.check(point)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def mean_life(model, draw, action):
    """In rows, from the fundamental matrix of the whole chain."""
    working = model.transitions(draw)[action, :-1, :-1]
    return model.initial[draw].ravel() @ np.linalg.solve(
        np.eye(len(working)) - working, np.ones(len(working))
    )


@pytest.mark.parametrize("name", report.__all__)
def test_every_figure_takes_axes_or_makes_its_own(name, ax, plan, in_service, checks):
    fit = plan.fit
    arguments = {
        **dict.fromkeys(["plot_remaining_life", "plot_sensor", "plot_states"], (fit, in_service, "U07")),
        **dict.fromkeys(["plot_failures", "plot_fleet"], (fit, in_service)),
        **dict.fromkeys(["plot_mean_life", "plot_rows", "plot_wear"], (fit,)),
        **dict.fromkeys(["plot_calibration", "plot_lifetimes", "plot_paths"], (checks,)),
        **dict.fromkeys(["plot_policy_map", "plot_savings"], (plan,)),
    }[name]
    assert getattr(report, name)(*arguments, ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel() and not pyplot.get_fignums()
    own = getattr(report, name)(*arguments)
    own.figure.canvas.draw()
    assert own.figure is pyplot.gcf()
    pyplot.close()


def test_the_fan_is_predict_at_every_row(ax, posterior, in_service):
    life = in_service.take([int(np.argmin(in_service.lengths[:5]))])
    table = posterior.predict(life, every_row=True, level=0.5)
    median, actual = report.plot_remaining_life(posterior, in_service, life.units[0], level=0.5, ax=ax).lines
    ages = median.get_xdata().astype(int)
    assert list(median.get_ydata()) == list(table["rul_median"][ages])
    assert list(actual.get_ydata()) == list(len(table) - 1 - ages)
    outline = set(map(tuple, ax.collections[0].get_paths()[0].vertices))
    assert outline == {(age, table[end][age]) for age in ages for end in ("rul_lower", "rul_upper")}


def test_state_probabilities_sum_to_one_about_the_mean_stage(ax, posterior, in_service):
    chances = report.plot_states(posterior, in_service, "U07", ax=ax).images[0].get_array().data
    np.testing.assert_allclose(chances.sum(axis=0), 1)
    assert np.arange(1, 7) @ chances[:, -1] == pytest.approx(posterior.predict(in_service)["stage"][6])


def test_a_sensor_is_drawn_as_read(ax, point, in_service):
    readings = in_service.to_frame().query("unit == 'U03'")
    report.plot_sensor(point, in_service, "U03", "pressure", ax=ax)
    assert list(ax.lines[0].get_ydata()) == list(readings["pressure"])
    for action, dots in zip(legend_of(ax), ax.lines[1:], strict=True):
        assert list(dots.get_ydata()) == list(readings["pressure"][readings["action"] == action])


def test_the_fleet_shows_the_shortest_lives_in_service(ax, point, in_service):
    medians = point.predict(in_service)[~in_service.failed].set_index("unit")["rul_median"]
    report.plot_fleet(point, in_service, ax=ax)
    shown = [label.get_text() for label in ax.get_yticklabels()]
    assert list(ax.lines[0].get_xdata()) == list(medians[shown]) == sorted(medians)[:15]


def test_wear_ends_at_the_mean_life_of_the_whole_chain(ax, point):
    ends = [line.get_xdata()[-1] for line in report.plot_wear(point, ax=ax).lines]
    assert ends == pytest.approx([mean_life(point.parameters, 0, action) for action in range(3)])


def test_gem_stands_beside_the_draws(ax, posterior):
    fit = changed(posterior, samples={"posterior": None})
    draws = report.plot_mean_life(fit, ax=ax).lines[0].get_xdata().reshape(20, 3)
    assert draws[13] == pytest.approx([mean_life(fit.parameters, 13, action) for action in range(3)])
    marks = [segment[0, 0] for segment in ax.collections[0].get_segments()]
    assert marks == pytest.approx([mean_life(fit.gem.parameters, 0, action) for action in range(3)])


def test_the_count_of_failures_allows_for_parameters_that_units_share(posterior):
    """Against whole fleets of new units, each simulated under one draw."""
    units, fleets = 100, 400
    draws = np.repeat(np.arange(fleets) % 20, units)
    simulated = bi.simulate_fleet(len(draws), posterior.parameters, draws=draws, mix=[0, 0, 1], longest=70)
    counts = (simulated.fleet.lengths <= 61).reshape(fleets, units).sum(axis=1)

    new = bi.simulate_fleet(units).fleet.take(range(units), [1] * units)
    due = outlook_of(posterior, new, level=0.8, horizon=60, future="high").within_horizon
    assert due["mean"] == pytest.approx(counts.mean(), abs=1)
    assert [due["lower"], due["upper"]] == pytest.approx(np.quantile(counts, [0.1, 0.9]), abs=3)
    assert due["upper"] - due["lower"] > 26  # independent units could spread half as far


def test_the_policy_map_fills_each_cell_to_its_agreement(ax, plan):
    report.plot_policy_map(plan, ax=ax)
    colours = dict(zip(legend_of(ax), ax.get_legend().get_patches(), strict=True))
    assert plan.policy_map["agreement"].min() < 1
    for cell in plan.policy_map.itertuples():
        heights = {
            (to_hex(patch.get_facecolor()), patch.get_alpha()): height
            for patch in ax.patches
            if round((steps := patch.get_data()).baseline + 0.4) == cell.wear_class
            and (height := steps.values[cell.stage - 1] - steps.baseline) > 0
        }
        assert {colour for colour, _ in heights} == {to_hex(colours[cell.action].get_facecolor())}
        solid = sum(height for (_, alpha), height in heights.items() if alpha == 1)
        assert solid / max(heights.values()) == pytest.approx(cell.agreement)


def test_savings_are_against_each_rule_at_its_best(ax, plan):
    least = plan.savings.iloc[1:].groupby("strategy", sort=False)["saving"].min()
    assert [bar.get_width() for bar in report.plot_savings(plan, ax=ax).patches] == list(least)


def test_calibration_of_an_evaluation(ax, small, history):
    result = bi.evaluate(history, folds=2, **small)
    own = result.predictions.query("model == 'gem'")
    curve = report.plot_calibration(result, ax=ax).lines[1]
    assert legend_of(ax) == ["GEM", "Age alone"]
    assert tuple(curve.get_xydata()[1]) == (0.8, own["true"].between(own["lower_80"], own["upper_80"]).mean())


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_not_read_as_mathematics(awkward_plan, awkward_table, awkward_names):
    figure, drawing = Figure(), io.StringIO()
    first, second = figure.subplots(2)
    report.plot_sensor(awkward_plan.fit, awkward_table, "U04", awkward_names["vibration"], ax=first)
    report.plot_fleet(awkward_plan.fit, awkward_table.assign(failed=0).head(300), ax=second)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    for name in ("_vib $\\frac$ &lt;i&gt;", "_low $a$", "&lt;/script&gt;&lt;!-- $x^$"):
        assert f">{name}<" in drawing.getvalue()


def test_bad_input_is_named(point, history, in_service, checks):
    for plot, arguments, message in [
        (report.plot_states, (point, in_service, "U99"), "no unit 'U99'. Choose from: U01"),
        (report.plot_sensor, (point, in_service, "U01", "speed"), "no sensor 'speed'"),
        (report.plot_paths, (checks, "pressure"), "Choose from: health"),
        (report.plot_failures, (point, history.take([0])), "Every unit has failed"),
        (report.plot_savings, (point,), "what `plan` returns"),
        (report.plot_lifetimes, (point,), "what `check` returns"),
    ]:
        with pytest.raises(bi.InputError, match=message):
            plot(*arguments)
    assert not pyplot.get_fignums()
