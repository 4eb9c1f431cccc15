"""Handing on `fit`'s options, for the functions that spell out the same ones."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, ParamSpec, TypeVar

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.inference.settings import Sampling, Settings

P = ParamSpec("P")
R = TypeVar("R")


def naming_options(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the list of those that there are."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords.keys() - known.keys():
            raise InputError(f"There is no option {name!r}. Choose from: {', '.join(known)}.")
        return function(*arguments, **keywords)

    return checked


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a function's `locals()` the options of the model and the sampler that are not None."""
    names = [field.name for kind in (Settings, Sampling) for field in fields(kind)]
    return {name: arguments[name] for name in names if arguments.get(name) is not None}
