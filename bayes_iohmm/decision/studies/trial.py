"""A proposal on trial: each draw's own policy, and the worlds in which the advice is tuned and judged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import pandas as pd

from bayes_iohmm.decision.policy.candidates import Draws, Proposal, solve_draws
from bayes_iohmm.decision.policy.panel import Panel, Solved
from bayes_iohmm.decision.policy.policies import Policies, joined
from bayes_iohmm.decision.studies.baselines import Baseline, tuned_baselines
from bayes_iohmm.decision.studies.comparison import compare
from bayes_iohmm.decision.studies.robustness import values_in
from bayes_iohmm.decision.studies.worlds import Worlds, scenarios
from pomdp_solver import Solution

_RUNS, _LIVES_IN_A_RUN = 48, 100  # simulated for the savings, which take a few seconds
_MOST_STEPS = 1_000_000  # in a run, so that very long lives take no longer


class Trial:
    def __init__(self, proposal: Proposal, seed: int) -> None:
        self._proposal, self._stack, self._seed = proposal, proposal.stack, seed
        self._parts = [Draws.of(chain, weight) for weight, chain in self._stack.leaders]
        self.worlds = Worlds(self._stack, proposal.panel(proposal.chosen).leading)
        self.judges = scenarios(self._stack, [parts.judges for parts in self._parts])

    @property
    def solved(self) -> list[Solved]:
        """Each chain's problem, with the policies of some draws and last the one that decides."""
        proposal, found = self._proposal, []
        for (_, chain, _), problem, (model, best), by_draw in zip(
            self._stack.chains, proposal.problems, proposal.named(proposal.chosen), self._by_draw, strict=True
        ):
            policies = [solution.policy for solution in (*by_draw.values(), best)]
            models = joined(chain.parameters.take(list(by_draw)), model)
            found.append(Solved(problem, Policies.of(problem, models, policies)))
        return found

    def values(self, advice: Mapping[str, Panel]) -> pd.DataFrame:
        """Give the table of `Plan.values` for these kinds of advice."""
        members = [member for _, _, member in self._stack.chains]
        own = [
            None if self.worlds.is_by_age(judge) else self._by_draw[members.index(judge.member)][judge.draw]
            for judge in self.judges
        ]
        leading = {name: panel.leading for name, panel in advice.items()}
        solved = list(zip(self.judges, own, strict=True))
        return values_in(self.worlds, solved, leading, self._stack.typical_life, self._seed)

    def baselines(self) -> tuple[Baseline, ...]:
        choosers = scenarios(self._stack, [parts.choosers for parts in self._parts])
        return tuned_baselines(self.worlds, choosers, self._stack.typical_life, self._seed)

    def savings(self, baselines: Sequence[Baseline]) -> pd.DataFrame:
        steps, step = (
            int(min(_LIVES_IN_A_RUN * self._stack.typical_life, _MOST_STEPS)),
            self._stack.schema.step,
        )
        return compare(
            self.worlds, self.judges, baselines, step=step, runs=_RUNS, steps=steps, seed=self._seed
        )

    @cached_property
    def _by_draw(self) -> list[dict[int, Solution]]:
        """For each chain, the solutions of some of its draws."""
        proposal, found = self._proposal, []
        for (_, chain, member), problem, best in zip(
            self._stack.chains, proposal.problems, proposal.named(proposal.chosen), strict=True
        ):
            draws = Draws.of(chain, self._stack.weights[member]).solved
            solutions = solve_draws(problem, chain.parameters.take(draws), best, self._seed)
            found.append(dict(zip(draws.tolist(), solutions, strict=True)))
        return found
