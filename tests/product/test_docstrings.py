"""Every public function and method explains its arguments, and its example gives the result it shows."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayes_iohmm as bi
import pomdp_solver as ps
from bayes_iohmm import report

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (bi, report, ps)
    for name in module.__all__
}
METHODS = [bi.Fit.predict, bi.Fit.drivers, bi.Fit.save, bi.Fit.model_with, bi.Fit.with_trace]
METHODS += [bi.Plan.decide, bi.Plan.schedule, bi.Plan.simulate, bi.Plan.save, bi.Monitor.update]
METHODS += [bi.Monitor.update_many, bi.Monitor.confirm]
METHODS += [
    method
    for owner in filter(inspect.isclass, PUBLIC.values())
    for _, method in inspect.getmembers(owner, inspect.isroutine)
    if ">>> " in (method.__doc__ or "") and str(method.__module__).startswith(("bayes_iohmm", "pomdp_solver"))
]
DOCUMENTED = PUBLIC | {method.__qualname__: method for method in METHODS}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_argument_is_spelt_out_and_explained(name):
    item = DOCUMENTED[name]
    text = inspect.getdoc(item)
    assert ">>> " in text
    if inspect.isfunction(item):
        arguments = set(inspect.signature(item).parameters) - {"self"}
        assert "options" not in arguments
        assert [own for own in arguments if not re.search(rf"^(\w+, )*\**{own}\b", text, re.MULTILINE)] == []


def marked(name):
    """A fit takes a second or more, so an example that needs one is slow, as the manual's snippets are."""
    fits = re.search(r"\bbi\.(fit|run|evaluate|select|sensitivity)\(", inspect.getdoc(DOCUMENTED[name]))
    return pytest.param(name, marks=[pytest.mark.slow] if fits else [])


@pytest.mark.parametrize("name", list(map(marked, DOCUMENTED)))
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    names = {"bi": bi, "ps": ps, "pomdp_solver": ps, "np": np, "pd": pd, "Path": Path, "report": report}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), names, name, None, 0)
    assert any(line.want for line in example.examples)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
    pyplot.close("all")
