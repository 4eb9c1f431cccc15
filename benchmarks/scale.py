"""A fleet larger than memory: fit, predict and decide on a partitioned Parquet data set.

    python benchmarks/scale.py --rows 50e6

The data are made up and written to a temporary folder. Each step is the command itself, in a process of its
own, whose peak memory and CPU time are given. This needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_iohmm as bi
from bayes_iohmm.model.example import example_parameters

_UNITS_IN_A_FILE = 1000
_SLOWER = 0.06  # than the demo's pumps wear: a life lasts some 2,000 rows
_WATCHED = 700, 1700  # rows, at least and at most
_HORIZON = 200
_CHAIN = "--states 12 --classes 3 --weight 1 --no-baseline --project --covariance tied"


def write_fleet(folder: Path, rows: float) -> pd.DataFrame:
    """Hive-style, a site to a folder. Gives each unit's rows, outcome and true remaining life."""
    truth, lives, written = example_parameters(), [], 0
    truth.moves[..., 1:] *= _SLOWER
    truth.moves[..., 0] = 1 - truth.moves[..., 1:].sum(axis=-1)
    while written < rows:
        site = len(lives)
        whole = bi.simulate_fleet(
            _UNITS_IN_A_FILE, truth, switch=0.005, longest=_WATCHED[1] + _HORIZON + 1, seed=site
        ).fleet
        seen = whole.take(range(len(whole)), np.random.default_rng(site).integers(*_WATCHED, len(whole)))
        names = np.array([f"{site}-{unit}" for unit in seen.units], dtype=object)
        table = seen.to_frame().assign(unit=names[seen.life_of_row])
        (folder / f"site={site}").mkdir(parents=True)
        table.to_parquet(folder / f"site={site}" / "part-0.parquet", index=False)
        left = np.where(whole.failed, whole.lengths - seen.lengths, np.inf)
        lives.append(pd.DataFrame({"unit": names, "rows": seen.lengths, "failed": seen.failed, "left": left}))
        written += len(table)
    return pd.concat(lives)


def measured(folder: Path, words: str) -> dict[str, object]:
    process = subprocess.Popen([sys.executable, "-m", "bayes_iohmm", *words.split()], cwd=folder)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {words}")
    peak = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"step": words.split()[0], "peak MiB": round(peak), "CPU s": round(used.ru_utime + used.ru_stime)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=float, default=50e6)
    parser.add_argument("--jobs", default="1")
    parser.add_argument(
        "--fit", default=f"{_CHAIN} --method gem", help="the flags of fit. '' for its defaults"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
            lives = pool.submit(write_fleet, folder / "fleet", arguments.rows).result()
        print(
            f"{lives['rows'].sum():,} rows of {len(lives):,} units, of which {lives['failed'].sum():,} failed"
        )
        for words in (
            f"fit fleet --partitioned -o model.nc {arguments.fit}",
            f"predict model.nc fleet -o lives.csv --horizon {_HORIZON}",
            "plan model.nc -o policy.nc",
            "decide policy.nc fleet -o advice.csv",
        ):
            print(measured(folder, f"{words} --jobs {arguments.jobs}"), flush=True)
        print(f"GEM took {len(bi.load(folder / 'model.nc').gem.objective) - 1} steps over all partitions")
        running = pd.read_csv(folder / "lives.csv").merge(lives[~lives["failed"]], on="unit")
        print(
            f"Of {len(running):,} units in service, {running['p_fail'].sum():,.0f} were forecast to fail "
            f"within {_HORIZON} steps, and {(running['left'] <= _HORIZON).sum():,} did"
        )


if __name__ == "__main__":
    main()
