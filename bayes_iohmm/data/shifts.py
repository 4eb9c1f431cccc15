"""What the load does to a reading."""

from collections.abc import Callable

import numpy as np

from bayes_iohmm.data.fleet import Fleet


class ActionShifts:
    """How far each action moves a reading, apart from the wear that goes with it.

    An action's plain mean would mislead where worn units are run gently. So the evidence is the jump in a
    reading when a unit switches action and, more weakly, the level of young units in each action.
    """

    def __init__(self, fleet: Fleet) -> None:
        ages = fleet.ages
        actions = fleet.actions
        count = len(fleet.schema.actions)
        young = ages <= 0.3 * np.repeat(fleet.lengths, fleet.lengths)
        switches = np.flatnonzero((ages[1:] > 0) & (actions[1:] != actions[:-1])) + 1
        kinds = actions[switches - 1] * count + actions[switches]
        self._switches = {divmod(int(kind), count): switches[kinds == kind] for kind in np.unique(kinds)}
        self._young = [np.flatnonzero(young & (actions == action)) for action in range(count)]
        self._units = [len(np.unique(fleet.life_of_row[rows])) for rows in self._young]

    def of(self, values: np.ndarray, average: Callable[[np.ndarray], float]) -> np.ndarray:
        """The level of one sensor's `values` under each action. `average` should resist outliers."""
        identity = np.eye(len(self._young))
        overall = np.nanmedian(values) if not np.isnan(values).all() else 0.0
        equations = [(unit, np.array([overall]), 1e-9) for unit in identity]
        for (before, after), rows in self._switches.items():
            jumps = values[rows] - values[rows - 1]
            equations.append((identity[after] - identity[before], jumps, len(rows) / 2))
        for unit, rows, units in zip(identity, self._young, self._units, strict=True):
            equations.append((unit, values[rows], units))
        design, target = [], []
        for left, right, weight in equations:
            if len(known := right[~np.isnan(right)]):
                design.append(weight**0.5 * left)
                target.append(weight**0.5 * (average(known) - overall * left.sum()))
        return overall + np.linalg.lstsq(np.array(design), np.array(target))[0]
