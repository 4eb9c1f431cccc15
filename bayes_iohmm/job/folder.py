"""The folder that a job writes: its files, a folder for each component, and the options it remembers."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from bayes_iohmm.common.container import FORMAT_VERSION
from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike, atomic_path, check_writable
from bayes_iohmm.data.columns.attributes import attributes_by_unit
from bayes_iohmm.data.options import amended
from bayes_iohmm.data.schema import Schema
from bayes_iohmm.decision.costs import CostFile, Costs
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.studies.schedule import check_service_level
from bayes_iohmm.inference.priors import Priors
from bayes_iohmm.prognosis.forecast import check_forecast, in_time_unit

MODEL = "model.nc"
POLICY = "policy.nc"
LIVES = "rul.csv"
DECISIONS = "decisions.csv"
REPORT = "report.html"
FILES = (MODEL, POLICY, LIVES, DECISIONS, REPORT)
SPARES = "spares.csv"
CONTENTS = "components.json"
RECORD = "record.sqlite"
SOLE = ""  # the name of a job's only part, whose files lie in the folder itself

Prices = Costs | Mapping[str, Costs] | PathLike | None
Keywords = dict[str, Any]

_LONGEST_NAME = 60
_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Windows has no folder of such a name


def prepare_folder(folder: Path, names: Iterable[str], reads: Sequence[object] = ()) -> None:
    """Make the folder, and refuse it if these files cannot be written there or are among the inputs."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another path."
        ) from error
    for name in names:
        check_writable(folder / name, reads)


def folder_names(components: Iterable[str]) -> dict[str, str]:
    """A folder for each component, named after it as far as every file system allows."""
    names: dict[str, str] = {}
    for component in components:
        name = re.sub(r"[^\w -]", "_", component)[:_LONGEST_NAME].strip()
        while _DEVICE.fullmatch(name) or name.casefold() in map(str.casefold, names.values()):
            name += "_"
        names[component] = name
    return names


def check_job_folder(folder: Path) -> None:
    if not ((folder / CONTENTS).exists() or (folder / POLICY).exists()):
        raise InputError(f"{folder} holds no {POLICY} and no {CONTENTS}. Give a folder that run wrote.")


@dataclass(frozen=True)
class Contents:
    """The fields are the keys of components.json."""

    components: list[str] = field(default_factory=lambda: [SOLE])
    left_out: dict[str, str] = field(default_factory=dict)  # why each other component has no plan
    forecast: Keywords = field(default_factory=dict)
    service_level: float = 0.95
    reading: Keywords = field(default_factory=dict)  # of `read_fleet`, which a model's schema does not keep
    exports: Keywords = field(default_factory=dict)  # of `as_fleet`, where updates differ from the histories
    attributes: Keywords = field(default_factory=dict)  # of each unit, as updates have given them
    fitting: Keywords = field(default_factory=dict)
    planning: Keywords = field(default_factory=dict)
    costs: CostFile | None = None

    @property
    def is_single(self) -> bool:
        return self.components == [SOLE]

    def updated(self, **changes: Any) -> Contents:
        """With these keywords added to those that are remembered. None changes nothing."""
        merged = {
            name: getattr(self, name) | value if isinstance(value, dict) else value
            for name, value in changes.items()
            if value is not None
        }
        return replace(self, **merged)

    def checked(self, schema: Schema) -> Contents:
        """Refuse bad options of the answers, and put durations in the unit of time."""
        check_forecast(schema, **self.forecast)
        check_service_level(self.service_level)
        contents = self
        if (table := self.exports.get("attributes")) is not None:  # its file may be gone by the next update
            others = {name: value for name, value in self.exports.items() if name != "attributes"}
            known = amended(schema, attributes=self.attributes or None)
            by_unit = attributes_by_unit(amended(known, attributes=table))
            contents = replace(self, exports=others, attributes=by_unit)
        spans = self.forecast.keys() & {"cap", "horizon"}
        return contents.updated(
            forecast={name: in_time_unit(name, self.forecast[name], schema) for name in spans}
        )

    def schema_of(self, plan: Plan) -> Schema:
        """How the exports are read for this plan."""
        return amended(plan.fit.schema, **{"attributes": self.attributes or None} | self.exports)

    def record_schema(self, schema: Schema) -> Schema:
        """How an export is added to the record, which for several parts takes the orders of all."""
        return schema if self.is_single else replace(schema, component=None)

    def with_costs_of(self, plans: Mapping[str, Plan]) -> Contents:
        """With the policies' costs, which may have been planned anew."""
        own = {name: asdict(plan.costs) for name, plan in plans.items() if not plan.assumed}
        if not own:
            return self
        costs = self.costs or CostFile("costs", {}, {})
        if SOLE in own:
            return replace(self, costs=CostFile(costs.path, own[SOLE], {}))
        return replace(self, costs=costs._replace(tables=costs.tables | own))

    def write(self, folder: Path) -> None:
        entries = {"format_version": FORMAT_VERSION} | asdict(self)
        with atomic_path(folder / CONTENTS) as temporary:
            temporary.write_text(json.dumps(entries, indent=1, default=_plain))

    @classmethod
    def read(cls, folder: Path) -> Contents:
        path = folder / CONTENTS
        if not path.exists():
            return cls()
        try:
            saved = json.loads(path.read_bytes())
            if saved.pop("format_version") <= FORMAT_VERSION:
                contents = cls(**saved)
                priors = contents.fitting.get("priors")
                return contents.updated(
                    fitting=priors and {"priors": Priors(**priors)},
                    costs=contents.costs and CostFile(*contents.costs),
                )
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} cannot be read. Restore it from a copy, or run the job again."
            ) from error
        raise InputError(f"{path} is from a later release. Upgrade bayes-iohmm.")


def cost_file(prices: Prices) -> CostFile | None:
    """Costs in one form, which can be saved, however they were given."""
    if prices is None:
        return None
    if isinstance(prices, Costs):
        return CostFile("costs", asdict(prices), {})
    if not isinstance(prices, Mapping):
        return CostFile.read(prices)._replace(path=str(prices))
    if not all(isinstance(costs, Costs) for costs in prices.values()):
        raise InputError("costs is a mapping. Give Costs(**costs), the Costs of each component, or a file.")
    return CostFile("costs", {}, {name: asdict(costs) for name, costs in prices.items()})


def _plain(value: Any) -> Any:
    """An option that was given as a NumPy number or array, a pandas Index, a set or a date."""
    if isinstance(value, date):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else list(value)
