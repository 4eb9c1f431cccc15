"""Backup: the best new alpha vector at one belief, as a new node that leads to existing ones.

It is the Bellman equation at that belief: equation 9, and Backup in Algorithm 3, of Xu et al.
"""

from __future__ import annotations

import numpy as np

from pomdp_solver.core.controller import NEGLIGIBLE, Controller
from pomdp_solver.core.dynamics import Dynamics, dot, kernel, observe, predict
from pomdp_solver.core.scoring import Scoreboard, post, score


@kernel
def backup(
    model: Dynamics,
    controller: Controller,
    board: Scoreboard,
    nodes: int,
    defaults: np.ndarray,
    ceilings: np.ndarray,
    belief: np.ndarray,
    visits: float,
    least_gain: float,
) -> bool:
    """Write node number `nodes`, if one can beat the earlier nodes at `belief` by `least_gain`.

    ceilings: [action, state], upper bounds that rule actions out unseen. visits: how often `belief` is met.
    """
    predicted, posterior = np.empty(len(belief)), np.empty(len(belief))
    successors = np.empty(defaults.shape[1], dtype=np.int64)
    to_beat = dot(controller.alphas[score(board, nodes, belief)], belief) + least_gain
    found = False
    for action in range(len(defaults)):
        if dot(ceilings[action], belief) <= to_beat:
            continue
        predict(model, belief, action, predicted)
        value = dot(model.rewards[action], belief)
        for observation in range(len(successors)):
            probability = observe(model, predicted, action, observation, posterior)
            target = (
                score(board, nodes, posterior) if probability > NEGLIGIBLE else defaults[action, observation]
            )
            successors[observation] = target
            if probability > 0:
                value += model.discount * probability * dot(controller.alphas[target], posterior)
        if value > to_beat:
            to_beat, found = value, True
            controller.actions[nodes] = action
            for observation in range(len(successors)):
                controller.successors[nodes, observation] = successors[observation]
            for state in range(len(belief)):
                controller.arrivals[nodes, state] = visits * model.discount * predicted[state]
    if found:
        _fill_alpha(model, controller, nodes)
        post(board, nodes, controller.alphas[nodes])
    return found


@kernel
def _fill_alpha(model: Dynamics, controller: Controller, node: int) -> None:
    action, alphas = controller.actions[node], controller.alphas
    future = np.zeros(alphas.shape[1])
    for observation in range(controller.successors.shape[1]):
        target = controller.successors[node, observation]
        for state in range(model.span[action, observation, 0], model.span[action, observation, 1]):
            future[state] += model.likelihood[action, observation, state] * alphas[target, state]
    for state in range(len(future)):
        expected = model.stay[action, state] * future[state]
        for move in range(model.first_move[action, state], model.first_move[action, state + 1]):
            expected += model.move_probability[move] * future[model.move_target[move]]
        alphas[node, state] = model.rewards[action, state] + model.discount * expected
