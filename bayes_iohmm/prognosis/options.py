"""Handing on `fit`'s options, for the functions that spell out the same ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayes_iohmm.inference.settings import Sampling, Settings


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a function's `locals()` the options of the model and the sampler that are not None."""
    names = [field.name for kind in (Settings, Sampling) for field in fields(kind)]
    return {name: arguments[name] for name in names if arguments.get(name) is not None}
