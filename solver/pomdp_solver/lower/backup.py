"""Point-based backups at beliefs that the controller meets, or could meet. Each adds a node.

A backup is the Bellman equation at one belief: equation 9, and Backup in Algorithm 3, of Xu et al. Their
Expand takes the farthest successors instead, however seldom they are met.
"""

from collections.abc import Iterator

import numpy as np

from pomdp_solver.controller import NEGLIGIBLE, Controller, best_node, default_successors, edge_flows
from pomdp_solver.dynamics import (
    AlphaTable,
    Dynamics,
    alpha_table,
    best_alpha,
    dot,
    draw,
    draw_next_state,
    kernel,
    observe,
    predict,
    store_alpha,
)
from pomdp_solver.linear import Budget

_LONGEST_WALK = 100
_RANDOM_ACTIONS = 0.1
# A walk's actions are the policy's, or greedy by the upper bound: at the belief, or at the true state.
_POLICY, _AT_BELIEF, _AT_STATE = range(3)


def expand(
    model: Dynamics,
    controller: Controller,
    q_upper: np.ndarray,
    backups: int,
    least_gain: float,
    rng: np.random.Generator,
    budget: Budget,
) -> Controller:
    """The controller with up to `backups` more nodes, to which no old edge leads yet."""
    nodes = len(controller.actions)
    blank = (np.zeros_like(part, shape=(backups, *part.shape[1:])) for part in controller)
    grown = Controller(*map(np.concatenate, zip(controller, blank, strict=True)))
    table = alpha_table(controller.alphas, nodes + backups)
    defaults = default_successors(model, controller.alphas)
    for root, visits, length in _roots(model, controller, backups, rng):
        if budget.expired:
            break
        beliefs = root[None]
        reach = np.ones(1)
        if length > 1:
            guide = int(rng.integers(3))
            beliefs, reach = _walk(model, grown, table, nodes, q_upper, root, guide, rng.random((length, 4)))
        # Backwards, so that what is learnt at the end of a walk reaches its root at once.
        for belief, met in zip(beliefs[::-1], visits * reach[::-1], strict=True):
            nodes += backup(model, grown, table, nodes, defaults, q_upper, belief, met, least_gain)
        budget.work += length * (defaults.size * len(root) * (nodes / 8 + 10) + 100_000)
    return Controller(*(part[:nodes] for part in grown))


def _roots(
    model: Dynamics, controller: Controller, backups: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float, int]]:
    """Beliefs on the controller's edges, with how often each is met and the length of the walk from it.

    Half of the backups go to walks, which find gains several steps away, and the rest to single edges.
    """
    flows = edge_flows(model, controller)
    edges = np.flatnonzero(flows)
    # Sampling without replacement. The square root favours rare edges, where mistakes can be dear.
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
    table: AlphaTable,
    nodes: int,
    q_upper: np.ndarray,
    root: np.ndarray,
    guide: int,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The beliefs along one simulated history, and the discounted probability of reaching each."""
    beliefs = np.empty((len(uniforms), len(root)))
    reach = np.ones(len(uniforms))
    predicted = np.empty(len(root))
    for state in range(len(root)):
        beliefs[0, state] = root[state]
    state = draw(root, uniforms[0, 0])
    for step in range(1, len(uniforms)):
        belief = beliefs[step - 1]
        if uniforms[step, 0] < _RANDOM_ACTIONS:
            action = int(uniforms[step, 1] * len(q_upper))
        elif guide == _POLICY:
            action = controller.actions[best_alpha(table, nodes, belief)]
        elif guide == _AT_BELIEF:
            action = best_node(q_upper, belief)
        else:
            action = int(q_upper[:, state].argmax())
        state = draw_next_state(model, state, action, uniforms[step, 2])
        observation = draw(model.likelihood[action, :, state], uniforms[step, 3])
        predict(model, belief, action, predicted)
        probability = observe(model, predicted, action, observation, beliefs[step])
        reach[step] = max(reach[step - 1] * model.discount * probability, 1e-100)
    return beliefs, reach


@kernel
def backup(
    model: Dynamics,
    controller: Controller,
    table: AlphaTable,
    nodes: int,
    defaults: np.ndarray,
    q_upper: np.ndarray,
    belief: np.ndarray,
    visits: float,
    least_gain: float,
) -> bool:
    """Write node number `nodes`, if one can beat the earlier nodes at `belief` by `least_gain`.

    q_upper: [action, state], upper bounds on the Q-values, which rule actions out unseen.
    visits: how often `belief` is met.
    """
    predicted, posterior = np.empty(len(belief)), np.empty(len(belief))
    successors = np.empty(defaults.shape[1], dtype=np.int64)
    to_beat = dot(controller.alphas[best_alpha(table, nodes, belief)], belief) + least_gain
    found = False
    for action in range(len(defaults)):
        if dot(q_upper[action], belief) <= to_beat:
            continue
        predict(model, belief, action, predicted)
        value = dot(model.rewards[action], belief)
        for observation in range(len(successors)):
            probability = observe(model, predicted, action, observation, posterior)
            target = defaults[action, observation]
            if probability > NEGLIGIBLE:
                target = best_alpha(table, nodes, posterior)
            successors[observation] = target
            if probability > 0:
                value += model.discount * probability * dot(controller.alphas[target], posterior)
        if value > to_beat:
            to_beat = value
            found = True
            controller.actions[nodes] = action
            for observation in range(len(successors)):
                controller.successors[nodes, observation] = successors[observation]
            for state in range(len(belief)):
                controller.arrivals[nodes, state] = visits * model.discount * predicted[state]
    if found:
        _fill_alpha(model, controller, nodes)
        store_alpha(table, nodes, controller.alphas[nodes])
    return found


@kernel
def _fill_alpha(model: Dynamics, controller: Controller, node: int) -> None:
    """alpha(s) = r(s, a) + discount * sum over s', o of T(s' | s, a) Z(o | s', a) alpha_next(o)(s')."""
    action = controller.actions[node]
    alphas = controller.alphas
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
