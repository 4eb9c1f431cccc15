"""A model in file format 1 or 2, rewritten as format 3 would hold it.

Format 1 has one chain. Format 2 has the heaviest chain where format 1 has its own, and within that the other
members and the refits. The values here are those that the old releases took for granted, and must not change.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_iohmm.common.codec import arrays_in, subclass_of
from bayes_iohmm.common.container import Saved
from bayes_iohmm.inference.point import health_spread
from bayes_iohmm.inference.transitions.base import Transitions
from bayes_iohmm.prognosis.members.chain import TRACE_GROUPS

Json = dict[str, Any]

# For each form, the names of its health index, its law of moves and its prior on the readings.
_PARTS = {
    "steps": ("linear", "free steps", "wishart"),
    "pace": ("linear", "pace", "smooth"),
    "limit": ("limit", "pace", "smooth"),
    "warning": ("boosted", "skips", "signs"),
}
_REFITS_SHARE = 0.75
_ABSENT_FROM_SCHEMA = {
    **dict.fromkeys(["sensors_named", "events", "on_change", "by_file", "numbered"], False),
    **dict.fromkeys(
        ["fails_at", "component", "tag", "value", "events_unit", "events_time", "running", "norms"]
    ),
    **dict.fromkeys(["loads", "failure_when", "replacement_when", "ordered_when", "missing", "levels"], ()),
    "clock": None,
    "same_job": 0.0,
}


def upgraded_model(saved: Saved) -> Json:
    header = saved.content if saved.version > 1 else _as_format_2(saved.content, saved.groups)
    groups, others = saved.groups, header["others"]
    members = [_member(header, groups, "")]
    members += [_member(other["model"], groups, f"member{number}_") for number, other in enumerate(others)]
    weights = [other["weight"] for other in others]
    stack = {
        "schema": _ABSENT_FROM_SCHEMA | header["schema"],
        "members": members,
        "weights": [1 - sum(weights), *weights],
        "verdict": header["verdict"],
        "odds": None,
    }
    return {
        "stack": stack,
        "notes": header["notes"],
        "cautions": [],
        "whole": header["whole"],
        "held_out": [],
    }


def _member(header: Json, groups: Json, prefix: str) -> Json:
    if "centres" in header:
        return {"kind": "age alone", "lifetime": header}
    chain = _chain(header, groups, prefix)
    refits = [
        _chain(refit, groups, f"{prefix}refit{number}_") for number, refit in enumerate(header["refits"])
    ]
    if refits:
        return {"kind": "chain with refits", "chain": chain, "refits": refits, "share": _REFITS_SHARE}
    return {"kind": "chain", **chain}


def _chain(header: Json, groups: Json, prefix: str) -> Json:
    settings, index, structure = header["settings"], header["preprocessor"], header["structure"]
    kind, law, readings = _PARTS[structure["form"]]
    stages, gem = structure["stages"], groups[f"{prefix}gem"]
    spaced = subclass_of(Transitions).decode(law).knots(stages, structure["max_jump"]).tolist()
    structure = structure | {"knots": range(stages) if structure["every_stage_a_knot"] else spaced}
    structure["readings_held"] |= readings == "signs"
    point = {
        "settings": settings,
        "health_index": {
            "kind": kind,
            **index,
            **(index["warning"] or {}),
            "trees": groups.get(f"{prefix}trees"),
        },
        "evidence": {"training": groups[f"{prefix}training"], **index},
        "iohmm": {
            "structure": structure,
            "priors": settings["priors"],
            "transitions": law,
            "readings": readings,
        },
        "gem": gem.drop_vars("objective"),
        "objective": gem["objective"].to_numpy().tolist(),
        "converged": header["converged"],
        "drivers": header["drivers"],
    }
    return {
        "name": header["name"],
        "point": point,
        "parameters": groups[f"{prefix}parameters"],
        "samples": {name: groups[prefix + name] for name in TRACE_GROUPS if prefix + name in groups},
        "diagnostics": header["diagnostics"] and {"saturated": 0} | header["diagnostics"],
        "view": None,
    }


def _as_format_2(header: Json, groups: Json) -> Json:
    """Give the header that format 2 would have, and mend the group of the estimate in `groups`."""
    settings, index, training = header["settings"], header["preprocessor"], arrays_in(groups["training"])
    gem, sensors = groups["gem"].rename(spread="wear_spread"), len(index["noise"])
    groups["gem"] = gem if settings["classes"] > 1 else gem.drop_vars("wear_spread")
    rows = index["baseline_rows"]
    index = index | {
        "sensors": list(range(sensors)),
        "baseline_counts": [rows] * sensors if rows else None,
        "usual_baseline": [0.0] * sensors,
        "baseline_doubt": 1e6,
        **dict.fromkeys(["warning", "unseen_mix", "limit"]),
    }
    # A censored life counted as the mean of the lives at least as long.
    lengths = np.diff(training["offsets"])
    ordered = np.sort(lengths)
    tail_means = np.cumsum(ordered[::-1])[::-1] / np.arange(len(ordered), 0, -1)
    expected = np.where(training["failed"], lengths, tail_means[np.searchsorted(ordered, lengths)])
    structure = {
        "form": "steps",
        "stages": settings["states"],
        "classes": settings["classes"],
        "max_jump": max(1, min(settings["max_jump"], settings["states"] - 1)),
        "actions": len(gem["rows"]),
        "direction": index["direction"],
        "per_action": settings["emissions"] == "per-action",
        "covariance": settings["covariance"],
        "pooled": settings["pooling"],
        "mid_life": settings["mid_life"],
        "every_stage_a_knot": settings["preset"] == "paper",
        "typical_life": float(np.median(expected)),
        "health_spread": health_spread(training["features"], np.array(index["direction"])),
        "limit": None,
        "limit_reached": False,
        "readings_held": False,
    }
    return header | {
        "name": "free steps",
        "settings": settings | {"form": "steps"},
        "preprocessor": index,
        "structure": structure,
        "drivers": np.abs(index["health"]["weights"] if index["health"] else index["direction"]),
        **dict.fromkeys(["verdict", "whole"]),
        **dict.fromkeys(["others", "refits"], ()),
    }
