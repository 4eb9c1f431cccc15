"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


def with_pullback(op: Any) -> Any:
    """Give an Op's `vector_jacobian` the name that this PyTensor calls it by."""
    setattr(op, "pullback" if hasattr(op, "pullback") else "L_op", op.vector_jacobian)
    return op


def observed_once(model: Any) -> Any:
    """List the observed variable once.

    PyMC 5's posterior predictive sampling adds it again, which breaks the density.
    """
    while model.observed_RVs.count(model.observed_RVs[0]) > 1:
        model.observed_RVs.remove(model.observed_RVs[0])
    return model


def import_arviz() -> ModuleType:
    """Import ArviZ without 0.23's notice of its successor, which is nothing our users can act on."""
    if "arviz" not in sys.modules:  # a filter and not a block, which would not be safe among threads
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz

    return arviz


def as_trace(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that this ArviZ works on."""
    import xarray as xr

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def start_nutpie(
    logp: Callable[[np.ndarray], Any], keep: Callable[[np.ndarray], None], start: np.ndarray, **options: Any
) -> Any:
    """Start one chain over the vector "z" in a thread of nutpie's, which calls `keep` with each draw.

    nutpie has no public way in for a Python density, so pyproject.toml keeps to versions that have this.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(z: np.ndarray) -> dict[str, np.ndarray]:
        keep(z)
        return {"z": z.copy()}

    kinds = [np.dtype(float)], [start.shape], ["z"]
    target = from_pyfunc(
        len(start), lambda: logp, lambda *_: expand, *kinds, make_initial_point_fn=lambda _: start
    )
    # Blocking, nutpie would take Ctrl-C to mean "return the draws so far".
    return nutpie.sample(
        target, chains=1, cores=1, save_warmup=False, progress_bar=False, blocking=False, **options
    )


def groups_of(trace: Any) -> dict[str, xr.Dataset]:
    names = trace.children if hasattr(trace, "children") else trace.groups()
    return {name: group_of(trace, name) for name in names}


def group_of(trace: Any, name: str) -> xr.Dataset:
    group = trace[name]
    return group.to_dataset() if hasattr(group, "to_dataset") else group
