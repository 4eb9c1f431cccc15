"""Stopping, repeating, warm starts and settings."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pomdp_solver import Policy, POMDPError, evaluate, solve


@pytest.fixture(scope="module")
def solved(maintenance):
    return solve(maintenance(), max_iterations=10, refine_upper=False)


def fingerprint(solution):
    policy = solution.policy
    return solution.lower, solution.upper, policy.alphas.tobytes(), policy.successors.tobytes()


@pytest.mark.parametrize("discount", [0.999, 0.9999])
def test_a_maintenance_problem_is_nearly_solved_in_few_iterations(maintenance, discount):
    solution = solve(maintenance(discount=discount), max_iterations=10, refine_upper=False)
    assert solution.gap < 0.03 * abs(solution.lower)


def test_the_policy_beats_every_threshold_on_the_last_reading(maintenance, solved):
    pomdp = maintenance()
    symbols = np.arange(pomdp.n_observations)
    rules = [
        Policy(np.zeros((2, pomdp.n_states)), [0, 1], [symbols >= limit, 0 * symbols]) for limit in symbols
    ]
    assert solved.lower > max(evaluate(pomdp, rule) for rule in rules)


def test_a_warm_start_begins_at_its_value_on_the_new_model(maintenance, solved):
    changed = maintenance(speed=1.2, corrective=100)
    history = []
    warm = solve(changed, warm_start=solved, max_iterations=3, refine_upper=False, progress=history.append)
    assert history[0].lower == pytest.approx(evaluate(changed, solved.policy), abs=1e-3)
    assert history[0].lower < solved.lower - 1
    assert warm.lower > history[0].lower + 0.1
    assert warm.lower > solve(changed, max_iterations=1, refine_upper=False).lower


def test_a_boastful_warm_start_does_not_lift_the_bound(tiger):
    boast = Policy([[1e6, 1e6]], [0], [[0, 0]])
    assert solve(tiger, warm_start=boast, max_iterations=0).lower == pytest.approx(-1 / 0.05, abs=1e-3)


@pytest.mark.parametrize("most", [4, 12, 30])
def test_max_vectors_is_kept(maintenance, solved, most):
    solution = solve(maintenance(), max_iterations=12, max_vectors=most, refine_upper=False)
    assert len(solution.policy) <= most < len(solved.policy)
    assert solution.lower > 1.05 * solved.lower


def test_the_same_arguments_give_the_same_result_in_any_thread(maintenance):
    pomdp = maintenance(classes=2, stages=12, symbols=5)

    def run(seed):
        return fingerprint(solve(pomdp, max_iterations=8, seed=seed))

    with ThreadPoolExecutor(2) as pool:
        first, second, other = pool.map(run, [0, 0, 1])
    assert first == second == run(0)
    assert other != first


def test_progress_reports_every_iteration(tiger):
    history = []
    solution = solve(tiger, max_iterations=3, refine_upper=False, progress=history.append)
    assert [step.iterations for step in history] == [0, 1, 2, 3]
    assert [step.stopped for step in history] == [None, None, None, "iterations"]
    assert history[-1] is solution
    assert solution.upper == history[0].upper


@pytest.mark.slow
def test_nothing_is_left_to_compile_once_the_clock_runs(tmp_path, maintenance):
    np.savez(tmp_path / "arrays.npz", *list(vars(maintenance(classes=2, stages=8, symbols=4)).values())[:5])
    script = """
import sys, numpy as np, pomdp_solver as ps
assert "numba" not in sys.modules
def signatures():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pomdp_solver.")]
    return sum(len(getattr(value, "signatures", ())) for module in modules for value in vars(module).values())
arrays = [array[()] for array in np.load("arrays.npz").values()]
for refine in (False, True):
    counts = []
    record = lambda _: counts.append(signatures())
    ps.solve(ps.POMDP(*arrays), max_iterations=25, refine_upper=refine, progress=record)
    print(counts[0], counts[-1])
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    policy_before, policy_after, both_before, both_after = map(int, output.split())
    assert 0 < policy_before == policy_after < both_before == both_after


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"precision": float("nan")}, "precision is nan"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"time_limit": "3"}, "time_limit is '3'"),
        ({"max_iterations": 1.5}, "max_iterations is 1.5"),
        ({"max_vectors": 0}, "max_vectors is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"warm_start": Policy([[0, 0, 0]], [0], [[0, 0]])}, "has 3 states"),
        ({"warm_start": Policy([[0, 0]], [3], [[0, 0]])}, "takes action 3"),
        ({"warm_start": Policy([[0, 0]], [0], [[0]])}, "has 1 observations"),
        ({"warm_start": Policy([[0, 0]], [0])}, "no successors"),
    ],
)
def test_bad_settings_are_named(tiger, settings, message):
    with pytest.raises(POMDPError, match=message):
        solve(tiger, **settings)
