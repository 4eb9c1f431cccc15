import numpy as np
import pytest
from scipy.stats import norm

from pomdp_solver import POMDP


@pytest.fixture(scope="session")
def tiger():
    """Kaelbling, Littman and Cassandra's tiger, whose value is 19.3714."""
    even = np.full((2, 2), 0.5)
    return POMDP(
        transitions=[np.eye(2), even, even],
        observations=[[[0.85, 0.15], [0.15, 0.85]], even, even],
        rewards=[[-1, -1], [-100, 10], [10, -100]],
        discount=0.95,
        start=[0.5, 0.5],
    )


@pytest.fixture(scope="session")
def random_pomdp():
    """Dense, sparse and deterministic rows, mixed at random."""

    def rows(rng, *shape):
        weights = rng.gamma(rng.choice([0.05, 0.5, 3]), size=shape)
        weights *= rng.random(shape) < rng.choice([0, 0.3, 1])
        one = (*shape[:-1], 1)
        np.put_along_axis(weights, rng.integers(shape[-1], size=one), rng.random(one) + 0.01, axis=-1)
        return weights / weights.sum(axis=-1, keepdims=True)

    def build(seed, states, actions, observations, discount):
        rng = np.random.default_rng(seed)
        steps, signals = rows(rng, actions, states, states), rows(rng, actions, states, observations)
        return POMDP(steps, signals, rng.normal(size=(actions, states)), discount, rows(rng, states))

    return build


@pytest.fixture(scope="session")
def maintenance():
    """Hidden wear classes x stages and a seen failure. Action 0 runs, and action 1 replaces."""

    def build(*, classes=5, stages=40, symbols=16, noise=3.0, corrective=10.0, speed=1.0, discount=0.999):
        working = np.arange(classes * stages)
        stage = working % stages
        fails = 1e-5 + 0.3 * np.exp((stage - stages + 1) / 1.5)
        advances = speed * np.linspace(0.2, 0.6, classes).repeat(stages) * (stage < stages - 1)
        start = np.append(stage == 0, 0) / classes
        transitions = np.tile(start, (2, len(start), 1))
        transitions[0, working] = 0
        transitions[0, working, working] = (1 - fails) * (1 - advances)
        transitions[0, working, working + 1] = (1 - fails) * advances
        transitions[0, working, -1] += fails
        edges = np.r_[-np.inf, np.linspace(0, stages, symbols + 1)[1:-1], np.inf]
        binned = np.diff(norm.cdf(edges, stage[:, None], noise)) + 1e-4
        signals = np.zeros((len(start), symbols + 1))
        signals[:-1, :-1], signals[-1, -1] = binned / binned.sum(axis=1, keepdims=True), 1
        rewards = np.zeros((2, len(start)))
        rewards[1], rewards[:, -1] = -1, -corrective
        return POMDP(transitions, [signals, signals], rewards, discount, start)

    return build


@pytest.fixture(scope="session")
def controller_values():
    """[node, state], from one dense linear system."""

    def values(pomdp, actions, successors):
        nodes, states = len(actions), pomdp.n_states
        chain = np.zeros((nodes, states, nodes, states))
        for node, action in enumerate(actions):
            for observation, target in enumerate(successors[node]):
                chain[node, :, target] += (
                    pomdp.transitions[action] * pomdp.observations[action, :, observation]
                )
        system = np.eye(nodes * states) - pomdp.discount * chain.reshape(nodes * states, -1)
        return np.linalg.solve(system, pomdp.rewards[actions].ravel()).reshape(nodes, states)

    return values
