"""pomdp_solver beside SARSOP and pomdp-toolkit, one solver at a time on one core.

    python benchmarks/solver.py --sarsop PATH/pomdpsol --fitted fd001.pomdp

The classic problems come from the folder that BAYES_IOHMM_DATA names.
"""

from __future__ import annotations

import argparse
import io
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import pomdp_solver as ps

PRECISION = 1e-3
SARSOP_ROW = re.compile(r"^ *([\d.e+-]+) +\d+ +\d+ +(\S+) +(\S+) +\S+ +(\d+) +\d+ *$", re.MULTILINE)
FIRST_SOLVE = """
import time, pomdp_solver as ps
began = time.perf_counter()
ps.solve(ps.POMDP([[[1]]], [[[1]]], [[0]], 0.5, [1]), refine_upper={refine_upper})
print(time.perf_counter() - began)
"""


class Bounds(NamedTuple):
    seconds: float
    lower: float
    upper: float
    vectors: int


class Target(NamedTuple):
    wording: str
    share_of_time: float  # ours, as a share of what the peers get
    is_met: Callable[[Bounds, Bounds], bool]


BOTH_BOUNDS = Target(
    "lower bound within 0.005 of SARSOP's or above, and a gap no wider",
    0.1,
    lambda ours, peer: (
        ours.lower >= peer.lower - 0.005 and ours.upper - ours.lower <= peer.upper - peer.lower
    ),
)
SAME_LOWER = Target("SARSOP's lower bound", 0.1, lambda ours, peer: ours.lower >= peer.lower)
NEAR_LOWER = Target(
    "lower bound within 3% of SARSOP's",
    1.0,
    lambda ours, peer: ours.lower >= peer.lower - 0.03 * abs(peer.lower),
)
TARGETS = {
    "bearing_0.8": BOTH_BOUNDS,
    "bearing_0.95": BOTH_BOUNDS,
    "bearing_0.99": BOTH_BOUNDS,
    "hallway": NEAR_LOWER,
    "tagavoid": NEAR_LOWER,
    "machine": NEAR_LOWER,
}


def compile_seconds() -> dict[str, float]:
    """The first solve of a new process, from an empty cache and from a full one."""

    def first_solve(cache: str, refine_upper: bool) -> float:
        command = [sys.executable, "-c", FIRST_SOLVE.format(refine_upper=refine_upper)]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))

    with tempfile.TemporaryDirectory() as cache:
        return {
            "policy_only": first_solve(cache, False),
            "more_to_refine_upper": first_solve(cache, True),
            "cached": first_solve(cache, True),
        }


def run_ours(pomdp: ps.POMDP, seconds: float) -> list[Bounds]:
    history = []

    def record(solution: ps.Solution) -> None:
        history.append(Bounds(solution.seconds, solution.lower, solution.upper, len(solution.policy)))

    ps.solve(pomdp, precision=PRECISION, time_limit=seconds, progress=record)
    return history


def run_sarsop(binary: str, path: Path, seconds: float) -> Bounds | str:
    """Its last bounds, or why there are none."""
    command = [binary, str(path), "--timeout", str(seconds), "--precision", str(PRECISION), "-o", os.devnull]
    try:
        run = subprocess.run(command, capture_output=True, text=True, timeout=10 * seconds + 120)
    except subprocess.TimeoutExpired as error:
        return f"no answer in {error.timeout:.0f} s"
    rows = SARSOP_ROW.findall(run.stdout)
    if run.returncode or not rows:
        return f"failed with status {run.returncode}: {(run.stderr or run.stdout).strip()[-200:]}"
    took, lower, upper, vectors = rows[-1]
    return Bounds(float(took), float(lower), float(upper), int(vectors))


def run_toolkit(pomdp: ps.POMDP, seconds: float) -> dict[str, float] | str:
    """Its last answer in time. The value it claims is no bound, so its policy is simulated too."""
    if not find_spec("pomdp_toolkit"):
        return "not installed"
    context = multiprocessing.get_context("spawn")
    answers, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_toolkit_answers, args=(pomdp, sender))
    worker.start()
    sender.close()
    answer, remark = None, f"no answer in {seconds:g} s"
    try:
        answers.recv()
        deadline = time.perf_counter() + seconds
        while (left := deadline - time.perf_counter()) > 0 and answers.poll(left):
            answer = answers.recv()
    except EOFError:
        remark = "failed"
    finally:
        worker.kill()
        worker.join()
    if answer is None:
        return remark
    took, policy = answer
    simulation = ps.simulate(pomdp, policy, episodes=200)
    return {
        "seconds": took,
        "claimed": float(policy.value(pomdp.start)),
        "simulated": simulation.mean,
        "standard_error": simulation.standard_error,
    }


def _toolkit_answers(pomdp: ps.POMDP, sender: Connection) -> None:
    """Its PBVI has no time limit, so it runs afresh with twice the expansions until it is stopped."""
    sys.stdout = io.StringIO()  # it prints notices even when told not to
    from pomdp_toolkit import POMDP
    from pomdp_toolkit.solvers import PBVI_SSEA

    states, actions, observations = pomdp.n_states, pomdp.n_actions, pomdp.n_observations
    model = POMDP(
        states,
        actions,
        observations,
        observation_table=pomdp.observations.transpose(1, 0, 2),
        transition_table=pomdp.transitions.transpose(1, 0, 2),
        reward_table=np.broadcast_to(
            pomdp.rewards.T[..., None, None], (states, actions, states, observations)
        ),
        start_probabilities=pomdp.start,
    )
    sender.send("ready")
    with threadpool_limits(1):
        for doublings in count():
            began = time.perf_counter()
            values, _ = PBVI_SSEA.solve(
                model,
                expansions=2**doublings,
                update_passes=10,
                gamma=pomdp.discount,
                use_reachability=True,
                rng=0,
                print_progress=False,
                print_stats=False,
            )
            sender.send((time.perf_counter() - began, ps.Policy(values.alpha_vector_array, values.actions)))


def compare(path: Path, target: Target, sarsop: str | None, seconds: float) -> dict[str, Any]:
    pomdp = ps.read_pomdp(path)
    limit = seconds * target.share_of_time
    history = run_ours(pomdp, limit)
    peer = run_sarsop(sarsop, path, seconds) if sarsop else "not run"
    result = {
        "problem": path.stem,
        "size": repr(pomdp),
        "pomdp_solver": history[-1]._asdict(),
        "sarsop": peer if isinstance(peer, str) else peer._asdict(),
        "pomdp_toolkit": run_toolkit(pomdp, seconds),
    }
    if isinstance(peer, Bounds):
        met = next((ours.seconds for ours in history if target.is_met(ours, peer)), None)
        result["target"] = {
            "wording": f"{target.wording}, within {limit:g} s",
            "met": met is not None and met <= limit,
            "met_after_seconds": met,
        }
    return result


def show(result: dict[str, Any]) -> None:
    print(f"\n{result['problem']}: {result['size']}")
    for name in ("pomdp_solver", "sarsop", "pomdp_toolkit"):
        entry = result[name]
        print(f"  {name:<14}{entry if isinstance(entry, str) else _figures(entry)}")
    if target := result.get("target"):
        verdict = f"met after {target['met_after_seconds']:.3f} s" if target["met"] else "MISSED"
        print(f"  {'target':<14}{target['wording']}: {verdict}")
    sys.stdout.flush()


def _figures(entry: dict[str, float]) -> str:
    return "  ".join(f"{name} {value:.{3 if name == 'seconds' else 7}g}" for name, value in entry.items())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sarsop", metavar="PATH", help="SARSOP's pomdpsol binary")
    parser.add_argument("--fitted", metavar="FILE.pomdp", type=Path, help="a fitted maintenance problem")
    parser.add_argument("--seconds", type=float, default=30.0, help="for each peer and problem (default 30)")
    parser.add_argument("--only", nargs="*", choices=TARGETS, default=TARGETS, help="these classic problems")
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    options = parser.parse_args()
    folder = Path(os.environ.get("BAYES_IOHMM_DATA", ".")) / "pomdp"
    problems = [(folder / f"{name}.pomdp", TARGETS[name]) for name in options.only]
    for path, _ in problems:
        if not path.is_file():
            parser.error(f"there is no {path}. Set BAYES_IOHMM_DATA to the folder of public data.")
    if options.fitted:
        if not options.fitted.is_file():
            parser.error(f"there is no {options.fitted}. Check the path after --fitted.")
        problems.append((options.fitted, SAME_LOWER))
    if options.sarsop and not shutil.which(options.sarsop):
        parser.error(f"{options.sarsop} is no program. Give the path of SARSOP's pomdpsol.")

    compiling = compile_seconds()
    if not options.json:
        print("Seconds to compile:", "  ".join(f"{name} {took:.1f}" for name, took in compiling.items()))
    results = []
    for path, target in problems:
        results.append(compare(path, target, options.sarsop, options.seconds))
        if not options.json:
            show(results[-1])
    if options.json:
        print(json.dumps({"compile_seconds": compiling, "problems": results}, indent=2))


if __name__ == "__main__":
    main()
