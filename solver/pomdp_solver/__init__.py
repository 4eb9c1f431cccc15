"""An offline solver for discounted POMDPs, which gives a true lower and upper bound with every policy."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pomdp_solver.errors import POMDPError
from pomdp_solver.formats.reading import read_pomdp
from pomdp_solver.formats.writing import write_alphas, write_pomdp
from pomdp_solver.model import POMDP
from pomdp_solver.policy import Policy

if TYPE_CHECKING:
    from pomdp_solver.evaluation import evaluate
    from pomdp_solver.simulation import Simulation, simulate
    from pomdp_solver.solver import Solution, solve

__all__ = [
    "POMDP",
    "POMDPError",
    "Policy",
    "Simulation",
    "Solution",
    "evaluate",
    "read_pomdp",
    "simulate",
    "solve",
    "write_alphas",
    "write_pomdp",
]

# These import numba, which reading a problem or following a policy does not need.
_COMPILED = {
    "evaluate": "evaluation",
    "Simulation": "simulation",
    "simulate": "simulation",
    "Solution": "solver",
    "solve": "solver",
}


def __getattr__(name: str) -> Any:
    if name not in _COMPILED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_COMPILED[name]}"), name)


def __dir__() -> list[str]:
    return __all__
