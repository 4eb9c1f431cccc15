"""Fleets drawn from known parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.features.evidence import Evidence, switching_mix
from bayes_iohmm.model.parameters import Parameters

EXAMPLE_SCHEMA = Schema(
    sensors=("vibration", "temperature", "pressure", "current"),
    actions=("low", "medium", "high"),
    action="action",
    failed="failed",
)

_LONGEST = 100_000  # steps, at which a life that may be endless is cut short
_TRIES = 100


def example_parameters() -> Parameters:
    """A chain of twenty stages and three wear classes.

    A life lasts some 200 steps at low speed, and 70 at high.
    """
    wear = np.linspace(0, 1, 20)
    speeds = np.outer([1.0, 1.7, 3.2], [0.7, 1.0, 1.45])[..., None]  # [action, class, 1]
    advance = np.where(wear < 1, 0.11, 0.0) * speeds
    fail = (0.2 * wear**40 + 1e-5) * speeds
    odds = np.stack([np.ones(advance.shape), advance, fail], axis=-1)

    new, worn = np.array([2.0, 58.0, 6.0, 31.0]), np.array([4.2, 67.0, 5.3, 32.0])
    by_speed = np.outer([-1, 0, 1], [0.25, 3.0, 0.8, 5.0])
    means = new + by_speed[:, None] + (0.6 * wear + 0.4 * wear**2)[:, None] * (worn - new)
    noise = np.array([0.48, 2.5, 0.24, 1.4])
    covariance = np.outer(noise, noise) * (0.85 * np.eye(4) + 0.15)
    return Parameters(
        initial=np.outer([0.3, 0.4, 0.3], wear == 0)[None],
        moves=(odds / odds.sum(axis=-1, keepdims=True))[None],
        means=means[None],
        covariances=np.tile(covariance, (1, 3, 1, 1, 1)),
    )


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedFleet:
    """A fleet, and the truth behind it.

    Attributes
    ----------
    fleet : Fleet
        What a plant would have recorded.
    parameters : Parameters
        What it was drawn from.
    stages : numpy.ndarray
        Each row's hidden stage, from 0.
    classes : numpy.ndarray
        Each life's hidden wear class, from 0.
    remaining : numpy.ndarray
        The steps that each life had left after its last row. Infinite if it outlived `longest`.
    """

    fleet: Fleet
    parameters: Parameters
    stages: np.ndarray
    classes: np.ndarray
    remaining: np.ndarray

    def __repr__(self) -> str:
        return f"SimulatedFleet({len(self.fleet)} units from {self.parameters})"


def simulate_fleet(
    units: int = 40,
    parameters: Parameters | None = None,
    *,
    draws: Sequence[int] | np.ndarray | None = None,
    censored: float = 0.0,
    switch: float = 0.05,
    mix: Sequence[float] | np.ndarray | None = None,
    repairs: float = 0.0,
    longest: int = _LONGEST,
    seed: int = 0,
) -> SimulatedFleet:
    """Run made-up units to failure. By default they are pumps with three speeds and four sensors.

    Parameters
    ----------
    units : int
        How many. Each has one life.
    parameters : Parameters, optional
        The model to draw from, such as `fit.parameters`. The sensors are then called s1, s2, ... and the
        actions a1, a2, ...
    draws : list of int, optional
        Which draw of the parameters each unit follows. By default, one at random.
    censored : float
        The share of units, the last ones, whose history stops at a random point of their life.
    switch : float
        The chance at each step that the action is drawn anew.
    mix : list of float, optional
        The shares in which actions are drawn. By default they are equal.
    repairs : float
        The chance at each step of a repair, which acts as the parameters say.
    longest : int
        The number of rows after which a unit that still works is censored.
    seed : int
        The same seed gives the same fleet.

    Returns
    -------
    SimulatedFleet
        The `fleet`, with its true `stages`, `classes` and `remaining` lives.

    Examples
    --------
    >>> bi.simulate_fleet(4, censored=0.25).fleet.failed.tolist()
    [True, True, True, False]
    """
    if units < 1 or not 0 <= censored <= 1 or not 0 <= switch <= 1 or not 0 <= repairs <= 1:
        raise InputError("Give 1 or more units, and censored, switch and repairs from 0 to 1.")
    if not isinstance(parameters, Parameters | None):
        raise InputError(
            f"parameters is a {type(parameters).__name__}. Give Parameters, such as fit.parameters, whose "
            "fleets have the model's features for sensors."
        )
    schema = EXAMPLE_SCHEMA if parameters is None else _plain_schema(parameters)
    parameters = parameters or example_parameters()
    rng = np.random.default_rng(seed)
    draws = rng.integers(parameters.draws, size=units) if draws is None else np.asarray(draws)
    classes, stages = np.divmod(_pick(parameters.initial[draws].reshape(units, -1), rng), parameters.stages)
    shares = np.ones(parameters.actions) if mix is None else np.asarray(mix, dtype=float)
    shares = shares / shares.sum()

    alive = np.arange(units)
    actions = rng.choice(len(shares), units, p=shares)
    repair_matrix = cache(parameters.repair_matrix)
    steps: list[tuple[np.ndarray, ...]] = []
    while len(alive) and len(steps) < longest:
        repaired = rng.random(len(alive)) < repairs if repairs else np.zeros(len(alive), dtype=bool)
        steps.append((alive, actions, stages, repaired))
        stages = stages.copy()
        for place in np.flatnonzero(repaired):
            stages[place] = rng.choice(parameters.stages, p=repair_matrix(draws[alive[place]])[stages[place]])
        actions = np.where(
            rng.random(len(alive)) < switch, rng.choice(len(shares), len(alive), p=shares), actions
        )
        moves = _pick(parameters.moves[draws[alive], actions, classes[alive], stages], rng)
        works = moves <= parameters.max_jump
        alive, actions, stages = alive[works], actions[works], (stages + moves)[works]
    table = np.hstack(steps)
    lives, actions, stages, repaired = table[:, np.argsort(table[0], kind="stable")]

    lengths = np.bincount(lives)
    offsets = np.append(0, np.cumsum(lengths))
    ages = np.arange(len(lives)) - offsets[lives]
    whole = Fleet(
        schema=schema,
        units=tuple(f"U{number:0{len(str(units))}}" for number in range(1, units + 1)),
        failed=~np.isin(np.arange(units), alive),
        replaced=np.zeros(units, dtype=bool),
        offsets=offsets,
        times=ages + 1,
        actions=actions,
        readings=_readings(parameters, draws[lives], actions, stages, rng),
        recorded=np.ones(len(lives), dtype=bool),
    )
    if repairs:
        times = np.split(whole.times * repaired, offsets[1:-1])
        whole = replace(whole, repaired_at=np.fromiter((own[own > 0] for own in times), object))
    cut = np.arange(units) >= units - round(censored * units)
    seen = np.where(cut, np.ceil(rng.uniform(0.15, 0.98, units) * lengths).astype(int), lengths)
    fleet = whole.take(np.arange(units), seen)
    remaining = np.where(whole.failed, lengths - seen, np.inf)
    return SimulatedFleet(
        replace(fleet, failed=fleet.failed & ~cut), parameters, stages[ages < seen[lives]], classes, remaining
    )


def simulate_lengths(
    initial: np.ndarray, moves: np.ndarray, repair: np.ndarray, evidence: Evidence, rng: np.random.Generator
) -> np.ndarray:
    """Draw a new length for each life: the rows from where it was first seen to failure.

    The new unit takes the real life's actions and repairs and, if it outlasts them, goes on with the last
    action. `initial` has a first axis of lives.
    """
    whole = evidence.from_new(switching_mix(evidence.offsets, evidence.actions))[0]
    lengths = np.zeros(len(evidence.failed), dtype=np.int64)
    _, _, stages, kinds = moves.shape
    for _ in range(_TRIES):  # a unit that fails before its life was first seen is drawn again
        alive = np.flatnonzero(lengths <= evidence.entry)
        classes, stage = np.divmod(
            _pick(initial.reshape(len(initial), -1).take(alive, axis=0, mode="wrap"), rng), stages
        )
        lengths[alive] = 0
        while len(alive) and lengths[alive[0]] < _LONGEST:
            lengths[alive] += 1
            nexts = whole.offsets[alive] + lengths[alive]
            rows = np.minimum(nexts, whole.offsets[alive + 1] - 1)
            if (repaired := (nexts == rows) & whole.repaired[rows - 1]).any():
                stage[repaired] = _pick(repair[stage[repaired]], rng)
            jumps = _pick(moves[whole.actions[rows], classes, stage], rng)
            works = jumps < kinds - 1
            alive, classes, stage = alive[works], classes[works], (stage + jumps)[works]
    return np.maximum(lengths - evidence.entry, 1)


def _plain_schema(parameters: Parameters) -> Schema:
    sensors = tuple(f"s{number + 1}" for number in range(parameters.means.shape[-1]))
    width = len(str(parameters.actions))
    actions = tuple(f"a{number + 1:0{width}}" for number in range(parameters.actions))
    return Schema(sensors, actions, action="action", failed="failed")


def _pick(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one index from each row of probabilities."""
    cumulative = probabilities.cumsum(axis=1)
    return (cumulative <= rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)


def _readings(
    parameters: Parameters,
    draws: np.ndarray,
    actions: np.ndarray,
    stages: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    roots = np.linalg.cholesky(parameters.covariances)
    sets = actions * (roots.shape[1] > 1)
    kinds = stages * (roots.shape[2] > 1)
    readings = parameters.means[draws, sets, stages]
    for column in range(readings.shape[1]):
        readings += roots[draws, sets, kinds, :, column] * rng.standard_normal((len(readings), 1))
    return readings
