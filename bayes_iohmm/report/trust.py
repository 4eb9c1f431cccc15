"""How far the report can be trusted, in plain words."""

import math
from typing import NamedTuple

import numpy as np

from bayes_iohmm.common.spacing import evenly_spaced
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.formats.cells import counted, listed
from bayes_iohmm.inference.posterior.diagnostics import HIGHEST_R_HAT, LEAST_ESS, MOST_DIVERGENT
from bayes_iohmm.prognosis.checks import ROWS, Checks, check, check_some
from bayes_iohmm.prognosis.fitted import Fit

_CHECKED_CELLS = 10_000_000  # rows x states
_FEWEST_LIVES = 30
_LEVEL = 0.9
_TOLERANCE = 0.1  # of coverage, however many lives there are
_LEAST_INSIDE = 0.5  # of ages. Neighbours leave the band together, so a good model often falls short of 0.9.


class Assurance(NamedTuple):
    question: str
    passed: bool | None  # None: it could not be checked
    evidence: str


def quick_check(fit: Fit) -> Checks:
    """Run `check`, on fewer lives if the chain is large and enough of those have failed."""
    rows = min(_CHECKED_CELLS // fit.parameters.initial[0].size, ROWS)
    evidence = fit.gem.evidence
    lives = max(len(evidence.failed) * rows // len(evidence.actions), _FEWEST_LIVES)
    enough = evidence.failed[evenly_spaced(len(evidence.failed), lives)].sum() >= _FEWEST_LIVES
    return check_some(fit, rows, _FEWEST_LIVES, seed=0) if enough else check(fit)


def verdicts(fit: Fit, checks: Checks) -> tuple[list[Assurance], list[str]]:
    """What the checks show, and the report's own warnings, beyond those of the fit and the plan."""
    found = []
    if (bands := _bands(fit, checks)).passed is False:
        found.append(f"The bands may be too narrow. {bands.evidence} Allow a wider margin than they show.")
    if (lifetimes := _lifetimes(fit, checks)).passed is False:
        found.append(f"The model's lifetimes are off. {lifetimes.evidence} Distrust the simulated savings.")
    return [*_sampling(fit), bands, lifetimes], found


def age_warnings(fit: Fit, lives: Fleet) -> list[str]:
    old = lives.in_service & (lives.entry + lives.lengths > fit.stack.longest_life)
    if not (names := listed([lives.units[life] for life in np.flatnonzero(old)], 6)):
        return []
    return [f"No life in the histories was as long as these units have run, so check them: {names}."]


def _sampling(fit: Fit) -> list[Assurance]:
    """Each answer is that of the worst chain."""
    chains = [chain for _, chain in fit.stack.leaders]
    sampled = [chain.diagnostics for chain in chains if chain.diagnostics]
    if not sampled:
        settled = f"GEM ran up to {counted(max(len(chain.gem.objective) for chain in chains), 'iteration')}."
        unknown = "A point estimate cannot tell. Fit by NUTS for bands that include their uncertainty."
        return [
            Assurance("Did the fit settle?", all(chain.gem.converged for chain in chains), settled),
            Assurance("Are the parameters well known?", None, unknown),
        ]
    r_hat = max(figures.r_hat for figures in sampled)
    ess = min(figures.ess for figures in sampled)
    roughest = max(sampled, key=lambda figures: figures.divergences / figures.draws)
    return [
        Assurance(
            "Do independent runs of the sampler agree?",
            r_hat <= HIGHEST_R_HAT,
            f"The worst R-hat is {r_hat:.3f}, and should be at most {HIGHEST_R_HAT}.",
        ),
        Assurance(
            "Are there enough draws?",
            ess >= LEAST_ESS,
            f"They are worth at least {ess:,.0f} independent ones, and {LEAST_ESS} are needed.",
        ),
        Assurance(
            "Did the sampler run smoothly?",
            not roughest.diverges,
            f"At worst, {roughest.divergences:,} of {roughest.draws:,} draws diverged, "
            f"and the limit is {MOST_DIVERGENT:.0%}.",
        ),
    ]


def _bands(fit: Fit, checks: Checks) -> Assurance:
    question = "Are the bands wide enough?"
    table = checks.calibration
    held_out = table["coverage"][(table["lives"] == "held-out") & (table["level"] == _LEVEL)]
    if held_out.empty:
        return Assurance(question, None, "Too few lives ended in failure to hold some out.")
    # Predictions along one life miss together, so each life counts as one trial.
    noise = 2 * math.sqrt(_LEVEL * (1 - _LEVEL) / fit.gem.evidence.failed.sum())
    coverage = float(held_out.iloc[0])
    evidence = f"On held-out lives, GEM's {_LEVEL:.0%} bands held the truth {coverage:.0%} of the time."
    return Assurance(question, coverage >= _LEVEL - max(noise, _TOLERANCE), evidence)


def _lifetimes(fit: Fit, checks: Checks) -> Assurance:
    question = "Are the lifetimes realistic?"
    table = checks.lifetimes
    if not fit.gem.evidence.failed.any():
        return Assurance(question, None, "No life ended in failure.")
    inside = float(table["observed"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean())
    evidence = f"Real and simulated survival agree at {inside:.0%} of ages, and at least 50% is needed."
    return Assurance(question, inside >= _LEAST_INSIDE, evidence)
