"""What may be believed of one life's steps as they come, as `believed` finds it for a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_iohmm.data.doubts import Tally, is_stopped
from bayes_iohmm.data.norms import Norms
from bayes_iohmm.data.quality.believing import believed_readings
from bayes_iohmm.data.quality.watch import new_memory, no_peaks, watch
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.monitoring.steps import Step


class LifeEvidence:
    def __init__(self, schema: Schema, renewed: bool) -> None:
        self.tally = Tally(schema.sensors)
        self._memory, self._renewed = new_memory(len(schema.sensors)), np.array([renewed])

    def of(self, norms: Norms | None, steps: Sequence[Step]) -> tuple[np.ndarray, np.ndarray]:
        """Judge the life's next steps, and give the readings and actions of those in which it ran."""
        actions, readings, doubts, recorded = map(np.array, zip(*steps, strict=True))
        if norms:
            offsets, peaks = np.array([0, len(steps)]), no_peaks(0, readings.shape[1])
            watch(norms, offsets, self._renewed, readings, actions, recorded, doubts, self._memory, peaks)
        self.tally.add(doubts)
        ran = ~is_stopped(doubts)
        return believed_readings(norms, readings, actions, doubts)[ran], actions[ran]
