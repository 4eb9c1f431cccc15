"""A model of an older file format, rewritten as today's would hold it.

Format 1 has one chain. Format 2 has the heaviest chain where format 1 has its own, and within that the other
members and the refits. Format 3 is laid out as today's, but may hold what those two held, if it was saved
again. The values here are those that the old releases took for granted, and must not change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_iohmm.common.codec import arrays_in, subclass_of
from bayes_iohmm.common.container import FORMAT_VERSION, Saved
from bayes_iohmm.data.schema import Clock
from bayes_iohmm.inference.saving import POINT
from bayes_iohmm.inference.transitions.base import Transitions
from bayes_iohmm.inference.transitions.coefficients import ROWS, CoefficientLaw
from bayes_iohmm.inference.validation import health_spread
from bayes_iohmm.prognosis.members.chain import TRACE_GROUPS

if TYPE_CHECKING:
    import xarray as xr

Json = dict[str, Any]

# For each form, the names of its health index, its law of moves and its prior on the readings.
_PARTS = {
    "steps": ("linear", "free steps", "wishart"),
    "pace": ("linear", "pace", "smooth"),
    "limit": ("limit", "pace", "smooth"),
    "warning": ("boosted", "skips", "signs"),
}
_REFITS_SHARE = 0.75
_ABSENT_COEFFICIENTS = {"irregular_odds": 4 / 95}  # of format 2's laws. Any other was 0.
# A key that the schema gains goes here, with the value that an older file stands for. It serves all formats.
_ABSENT_FROM_SCHEMA = {
    **dict.fromkeys(["sensors_named", "events", "on_change", "by_file", "numbered"], False),
    **dict.fromkeys(
        ["fails_at", "component", "tag", "value", "events_unit", "events_time", "running", "norms"]
    ),
    **dict.fromkeys(["loads", "failure_when", "replacement_when", "ordered_when", "missing", "levels"], ()),
    **dict.fromkeys(["done_when", "good_when", "qualities", "measures", "repair_when"], ()),
    **dict.fromkeys(["attribute_names", "attributes", "attribute_table"], ()),
    "clock": None,
    "same_job": 0.0,
    "unit_folders": 0,
}
_ABSENT_PRIORS = {
    "row_concentration": 1.0,
    "attribute_spread": 0.3,
    "repair_share": 0.5,
    "mean_life": None,
    "b10": None,
}


def upgraded_model(saved: Saved) -> Json:
    """The entries of the model in a file of any format."""
    model = saved.content["model"] if saved.version >= 3 else _as_format_3(saved)
    if saved.version == FORMAT_VERSION:
        return model
    stack = model["stack"]
    schema = _ABSENT_FROM_SCHEMA | stack["schema"]
    schema["levels"] = [[*level, 0.0] for level in schema["levels"]]  # they knew no `down`
    if not (schema["clock"] or schema["time_unit"] or schema["norms"] or stack["verdict"]):
        # Format 1 took every life to begin new. That holds on where its time begins within a step of 1.
        schema["clock"] = Clock(None, 1.0, schema["step"], oldest=1)
    members = list(map(_upgraded_member, stack["members"]))
    return model | {
        "stack": stack | {"schema": schema, "members": members, "sharpness": (stack["odds"] or [1.0])[0]}
    }


def _upgraded_member(member: Json) -> Json:
    if member["kind"] == "age alone":
        return member | {"lifetime": member["lifetime"] | {"effects": [], "kept": 0.5}}
    if member["kind"] == "chain":
        return _upgraded_chain(member)
    chain = member["chain"]
    refits = [refit | {"view": refit["view"] or _lent_view(chain, refit)} for refit in member["refits"]]
    return member | {"chain": _upgraded_chain(chain), "refits": list(map(_upgraded_chain, refits))}


def _lent_view(chain: Json, refit: Json) -> Json:
    """Format 2 lacks the training lives as a refit sees them, so its checks take them as its chain does."""
    evidence = chain["point"]["evidence"]
    lent, own = (one["point"]["health_index"]["sensors"] for one in (chain, refit))
    if (training := evidence["training"]).sizes["feature"] > 1:  # each sensor is a feature
        training = training.assign_coords(feature=lent).reindex(feature=own).drop_vars("feature")
    return evidence | {"training": training}


def _upgraded_chain(chain: Json) -> Json:
    """Format 2 gets today's priors, and the coefficients with which today's law moves as its own did."""
    point = chain["point"]
    samples = chain["samples"]
    iohmm = point["iohmm"]
    priors = _ABSENT_PRIORS | point["iohmm"]["priors"]
    iohmm = iohmm | {
        "priors": priors,
        "attributes": None,
        "structure": iohmm["structure"] | {"life_prior": None},
    }
    point = point | {
        "iohmm": iohmm | {"readings": iohmm["readings"].replace("smooth", "overlapping")},
        "settings": point["settings"] | {"priors": priors},
        "evidence": point["evidence"] | {"life_prior": None},
    }
    if point["iohmm"]["transitions"] != "free steps" and ROWS not in point["gem"]:
        law = POINT.decode(point).iohmm.transitions
        point = point | {"gem": _with_rows(law, point["gem"])}
        samples = samples and samples | {"posterior": _with_rows(law, samples["posterior"], "chain", "draw")}
    if diagnostics := chain["diagnostics"]:
        chain = chain | {"diagnostics": diagnostics | {"trees": diagnostics["draws"]}}
    return chain | {
        "point": point,
        "samples": samples,
        "view": chain["view"] and chain["view"] | {"life_prior": None},
    }


def _with_rows(law: CoefficientLaw, group: xr.Dataset, *by_draw: str) -> xr.Dataset:
    """Add the law's later coefficients to an estimate or a trace, and Dirichlet rows at their means."""
    shape = tuple(group.sizes[dim] for dim in by_draw)
    for name, prior in law.coefficients.items():
        if name not in group:
            values = np.full(shape + prior.centre.shape, _ABSENT_COEFFICIENTS.get(name, 0.0))
            group = group.assign({name: (by_draw + prior.dims, values)})
    arrays = arrays_in(group[list(law.coefficients)])
    logs = [law.log_mean_rows({name: arrays[name][draw] for name in arrays}) for draw in np.ndindex(shape)]
    rows = np.exp(logs).reshape(shape + logs[0].shape)
    return group.assign({ROWS: ((*by_draw, "action", "knot", "kind"), rows)})


def _as_format_3(saved: Saved) -> Json:
    header = saved.content if saved.version > 1 else _as_format_2(saved.content, saved.groups)
    groups = saved.groups
    others = header["others"]
    members = [_member(header, groups, "")]
    members += [_member(other["model"], groups, f"member{number}_") for number, other in enumerate(others)]
    weights = [other["weight"] for other in others]
    stack = {
        "schema": header["schema"],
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
    settings = header["settings"]
    index = header["preprocessor"]
    structure = header["structure"]
    kind, law, readings = _PARTS[structure["form"]]
    stages = structure["stages"]
    gem = groups[f"{prefix}gem"]
    spaced = subclass_of(Transitions).decode(law).knots(stages, structure["max_jump"]).tolist()
    structure = structure | {"knots": range(stages) if structure["every_stage_a_knot"] else spaced}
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
    """The header that format 2 would have, and mend the group of the estimate in `groups`."""
    settings = header["settings"]
    index = header["preprocessor"]
    training = arrays_in(groups["training"])
    gem = groups["gem"].rename(spread="wear_spread")
    sensors = len(index["noise"])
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
