"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def with_pullback(op: Any) -> Any:
    """Give an Op's `vector_jacobian` the name that this PyTensor calls it by."""
    setattr(op, "pullback" if hasattr(op, "pullback") else "L_op", op.vector_jacobian)
    return op


def import_arviz() -> ModuleType:
    """ArviZ 0.23 announces its successor on import, which is nothing our users can act on."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    return arviz


def as_trace(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that this ArviZ works on."""
    import xarray as xr

    arviz = import_arviz()
    return (
        arviz.InferenceData(**groups)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(dict(groups))
    )


def group_of(trace: Any, name: str) -> xr.Dataset:
    group = trace[name]
    return group.to_dataset() if hasattr(group, "to_dataset") else group
