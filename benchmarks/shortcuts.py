"""What the sampler's two hand-written shortcuts save: split HMC, and the tape.

    python benchmarks/shortcuts.py [--only demo fd001] [--json]

The default chains are sampled as they are; by NUTS alone; and with PyTensor's compiled graph in place of the
tape, first with its cache empty and then with it full. Each runs in a new process. Keep the machine idle.
"""

from __future__ import annotations

import tempfile
import time
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import pandas as pd
from harness import Figures, cmapss, in_new_process, main

import bayes_iohmm as bi
from bayes_iohmm.inference.posterior import density, stopping
from bayes_iohmm.inference.posterior.tape import UnsupportedGraph
from bayes_iohmm.inference.settings import Sampling
from bayes_iohmm.prognosis.members.chain import sampled


def sampling_seconds(fit: bi.Fit, without: str) -> float:
    changes = {
        "hmc": mock.patch.object(stopping, "_FIRST_STEPS", 0),
        "tape": mock.patch.object(density, "record", side_effect=UnsupportedGraph("anything")),
    }
    with changes.get(without, nullcontext()), bi.quiet(), warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        sampled([chain for _, chain in fit.stack.leaders], fit.schema, Sampling(), 0)
        return time.perf_counter() - began


def savings(name: str) -> Figures:
    pumps = bi.simulate_fleet(40, censored=0.35).fleet.to_frame().round(3)
    fit = bi.fit(pumps if name == "demo" else cmapss("train"), method="gem")
    cases = {"as it is": "", "no split HMC": "hmc", "no tape, cold": "tape", "no tape, warm": "tape"}
    with tempfile.TemporaryDirectory() as cache:
        timed = partial(in_new_process, sampling_seconds, fit, PYTENSOR_FLAGS=f"base_compiledir={cache}")
        return {name: pd.DataFrame([{case: timed(without) for case, without in cases.items()}])}


if __name__ == "__main__":
    main(__doc__, {name: partial(savings, name) for name in ("demo", "fd001")})
