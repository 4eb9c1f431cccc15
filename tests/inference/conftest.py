import numpy as np
import pytest

import bayes_iohmm as bi


@pytest.fixture(scope="session")
def truth():
    """Four stages under two actions. The second sensor falls with wear."""
    transitions = np.zeros((2, 5, 5))
    for action, advance in enumerate([[0.05, 0.08, 0.06, 0.1], [0.12, 0.15, 0.2, 0.25]]):
        transitions[action] = np.diag(advance, k=1)
        transitions[action, 2, 4] = 0.02
        transitions[action] += np.diag(1 - transitions[action].sum(axis=1))
    means = [[10, 5], [11.5, 4.6], [13, 3.5], [15, 3]]
    return bi.Parameters.from_matrices(transitions, means, [[0.5, 0.1], [0.1, 0.2]])


@pytest.fixture(scope="session")
def plain():
    """Options that leave nothing to be chosen, and the readings as they are."""
    return {
        "states": 4,
        "classes": 1,
        "covariance": "tied",
        "baseline": False,
        "mid_life": False,
        "project": False,
        "normalise": False,
        "weight": 1.0,
    }
