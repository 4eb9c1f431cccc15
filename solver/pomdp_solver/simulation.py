"""Running a policy on a model, with the belief updated exactly at every step."""

import math
from dataclasses import dataclass

import numpy as np

from pomdp_solver.dynamics import (
    IMPOSSIBLE,
    AlphaTable,
    Dynamics,
    alpha_table,
    best_alpha,
    compile_dynamics,
    draw,
    draw_next_state,
    kernel,
    observe,
    predict,
)
from pomdp_solver.model import POMDP, POMDPError, check_counts
from pomdp_solver.policy import Policy

_IGNORED_TAIL = 1e-4
_STEPS_PER_CALL = 65_536


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns: the outcome of each episode.

    Attributes
    ----------
    returns, totals : numpy.ndarray
        `[episode]`: the sum of the rewards, discounted and not.
    action_counts : numpy.ndarray
        `[episode, action]`: how often each action was taken.
    steps : int
        The length of an episode.

    Examples
    --------
    >>> steady = ps.POMDP([[[1]]], [[[1]]], rewards=[[1]], discount=0.5, start=[1])
    >>> runs = ps.simulate(steady, ps.solve(steady).policy, steps=3)
    >>> runs.mean, runs.mean_total, runs.standard_error
    (1.75, 3.0, 0.0)
    """

    returns: np.ndarray
    totals: np.ndarray
    action_counts: np.ndarray
    steps: int

    @property
    def mean(self) -> float:
        """The mean discounted return."""
        return float(self.returns.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`. NaN for one episode."""
        return _standard_error(self.returns)

    @property
    def mean_total(self) -> float:
        """The mean return, not discounted."""
        return float(self.totals.mean())

    @property
    def total_standard_error(self) -> float:
        """The standard error of `mean_total`. NaN for one episode."""
        return _standard_error(self.totals)


def _standard_error(sample: np.ndarray) -> float:
    return float(sample.std(ddof=1)) / math.sqrt(len(sample)) if len(sample) > 1 else math.nan


def simulate(
    pomdp: POMDP,
    policy: Policy,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    believed: POMDP | None = None,
    seed: int = 0,
) -> Simulation:
    """Run a policy on a model, updating the belief exactly at every step.

    Parameters
    ----------
    pomdp : POMDP
        The model that generates states, observations and rewards.
    policy : Policy
        For a model of that shape.
    episodes : int, default 1000
        How many to run, each from the start belief.
    steps : int, optional
        The length of an episode. By default, as many as leave out under 0.01% of the discounted weight.
    believed : POMDP, optional
        The model by which the agent updates its belief, if that is not `pomdp`.
    seed : int, default 0
        Runs with the same seed share their random numbers, episode by episode.

    Returns
    -------
    Simulation
        The return and the actions of each episode.

    Examples
    --------
    >>> steady = ps.POMDP([[[1]]], [[[1]]], rewards=[[1]], discount=0.5, start=[1])
    >>> round(ps.simulate(steady, ps.solve(steady).policy, episodes=10).mean, 3)
    2.0
    """
    policy.check_fits(pomdp)
    if believed is not None and believed.observations.shape != pomdp.observations.shape:
        raise POMDPError(f"believed is a {believed}, and the model is a {pomdp}. Give models of one shape.")
    if steps is None:
        steps = math.ceil(math.log(_IGNORED_TAIL) / math.log(max(pomdp.discount, _IGNORED_TAIL)))
    check_counts(1, episodes=episodes, steps=steps)
    check_counts(0, seed=seed)
    world = compile_dynamics(pomdp)
    agent = world if believed is None else compile_dynamics(believed)
    table = alpha_table(policy.alphas, len(policy))
    sums = np.zeros((episodes, 2))
    counts = np.zeros((episodes, pomdp.n_actions), dtype=np.int64)
    for episode in range(episodes):
        rng = np.random.default_rng([seed, episode])
        state = draw(world.start, rng.random())
        belief = agent.start.copy()
        for done in range(0, steps, _STEPS_PER_CALL):
            uniforms = rng.random((min(_STEPS_PER_CALL, steps - done), 2))
            state, discounted, total = _run(
                world, agent, table, policy.actions, state, belief, uniforms, counts[episode]
            )
            sums[episode] += discounted * pomdp.discount**done, total
    return Simulation(sums[:, 0], sums[:, 1], counts, steps)


@kernel
def _run(
    world: Dynamics,
    agent: Dynamics,
    table: AlphaTable,
    actions: np.ndarray,
    state: int,
    belief: np.ndarray,
    uniforms: np.ndarray,
    counts: np.ndarray,
) -> tuple[int, float, float]:
    predicted = np.empty(len(belief))
    flat = np.ones(len(belief))
    discounted = total = 0.0
    weight = 1.0
    for step in range(len(uniforms)):
        action = actions[best_alpha(table, len(actions), belief)]
        counts[action] += 1
        total += world.rewards[action, state]
        discounted += weight * world.rewards[action, state]
        weight = weight * world.discount if weight > 1e-100 else 0.0
        state = draw_next_state(world, state, action, uniforms[step, 0])
        observation = draw(world.likelihood[action, :, state], uniforms[step, 1])
        predict(agent, belief, action, predicted)
        # An agent with a wrong model can see the impossible. It then trusts the observation, else the step.
        if (
            observe(agent, predicted, action, observation, belief) <= IMPOSSIBLE
            and observe(agent, flat, action, observation, belief) <= IMPOSSIBLE
        ):
            for index in range(len(belief)):
                belief[index] = predicted[index]
    return state, discounted, total
