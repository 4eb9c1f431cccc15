"""Expand: find beliefs that the controller meets or could meet, and back each of them up.

Expand in Algorithm 3 of Xu et al. takes the farthest successors instead, however seldom they are met.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pomdp_solver.core.budget import Budget
from pomdp_solver.core.controller import Controller, best_node, default_successors, edge_flows
from pomdp_solver.core.dynamics import Dynamics, draw, draw_next_state, kernel, observe, predict
from pomdp_solver.core.scoring import Scoreboard, score, scoreboard
from pomdp_solver.lower.backup import backup

_LONGEST_WALK = 100
_RANDOM_ACTIONS = 0.1
# Who chooses the actions of a walk: the policy, the upper bound, or one who sees the state.
_POLICY, _OPTIMIST, _ORACLE = range(3)


def expand(
    model: Dynamics,
    controller: Controller,
    ceilings: np.ndarray,
    backups: int,
    least_gain: float,
    rng: np.random.Generator,
    budget: Budget,
) -> Controller:
    """Give the controller with up to `backups` more nodes, to which no old edge leads yet."""
    nodes = len(controller.actions)
    grown = Controller(
        *(
            np.concatenate([part, np.zeros_like(part, shape=(backups, *part.shape[1:]))])
            for part in controller
        )
    )
    board = scoreboard(controller.alphas, nodes + backups)
    defaults = default_successors(model, controller.alphas)
    for root, visits, length in _roots(model, controller, backups, rng):
        if budget.expired:
            break
        beliefs, reach = root[None], np.ones(1)
        if length > 1:
            beliefs, reach = _walk(
                model, grown, board, nodes, ceilings, root, int(rng.integers(3)), rng.random((length, 4))
            )
        # Backwards, so that what is learnt at the end of a walk reaches its root at once.
        for belief, share in zip(beliefs[::-1], reach[::-1], strict=True):
            nodes += backup(
                model, grown, board, nodes, defaults, ceilings, belief, visits * share, least_gain
            )
        budget.work += length * (defaults.size * len(root) * (nodes / 8 + 10) + 100_000)
    return Controller(*(part[:nodes] for part in grown))


def _roots(
    model: Dynamics, controller: Controller, backups: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float, int]]:
    """Give beliefs on the controller's edges, with how often each is met and the length of the walk from it.

    Half of the backups go to walks, which find gains several steps away, and the rest to single edges.
    """
    flows = edge_flows(model, controller)
    edges = np.flatnonzero(flows)
    # Sampling without replacement. The root gives rare edges, where mistakes can be dear, more turns.
    edges = edges[np.argsort(rng.exponential(size=len(edges)) / np.sqrt(flows.ravel()[edges]))]
    longest = min(_LONGEST_WALK, backups // 2, 2 + 3 / (1 - model.discount))
    length = int(rng.uniform(1, longest))
    yield model.start, 1.0, length
    left = backups - length
    for node, observation in zip(*np.unravel_index(edges, flows.shape), strict=True):
        if left == 0:
            return
        length = int(longest ** rng.random()) if left > backups // 2 else 1
        left -= length
        joint = controller.arrivals[node] * model.likelihood[controller.actions[node], observation]
        yield joint / flows[node, observation], flows[node, observation], length


@kernel
def _walk(
    model: Dynamics,
    controller: Controller,
    board: Scoreboard,
    nodes: int,
    ceilings: np.ndarray,
    root: np.ndarray,
    guide: int,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the beliefs along one simulated history, and the discounted probability of reaching each."""
    beliefs, reach = np.empty((len(uniforms), len(root))), np.ones(len(uniforms))
    predicted = np.empty(len(root))
    for state in range(len(root)):
        beliefs[0, state] = root[state]
    state = draw(root, uniforms[0, 0])
    for step in range(1, len(uniforms)):
        belief = beliefs[step - 1]
        if uniforms[step, 0] < _RANDOM_ACTIONS:
            action = int(uniforms[step, 1] * len(ceilings))
        elif guide == _POLICY:
            action = controller.actions[score(board, nodes, belief)]
        elif guide == _OPTIMIST:
            action = best_node(ceilings, belief)
        else:
            action = int(ceilings[:, state].argmax())
        state = draw_next_state(model, state, action, uniforms[step, 2])
        observation = draw(model.likelihood[action, :, state], uniforms[step, 3])
        predict(model, belief, action, predicted)
        probability = observe(model, predicted, action, observation, beliefs[step])
        reach[step] = max(reach[step - 1] * model.discount * probability, 1e-100)
    return beliefs, reach
