"""The list of all that is doubtful in a fleet's records."""

from typing import Any

import pandas as pd

from bayes_iohmm.common.errors import InputError
from bayes_iohmm.common.storage import PathLike
from bayes_iohmm.data.doubts import Finding
from bayes_iohmm.data.fleet import Fleet
from bayes_iohmm.data.later import check_unread
from bayes_iohmm.data.options import AMENDABLE
from bayes_iohmm.data.partitioned import PartitionedFleet, as_fleet_or_partitions, tabulate
from bayes_iohmm.data.quality.believing import spells
from bayes_iohmm.data.quality.calibration import audited
from bayes_iohmm.data.quality.selection import without_selection
from bayes_iohmm.data.reader import Histories, read_fleet
from bayes_iohmm.decision.plan import Plan
from bayes_iohmm.decision.planning import load_fit
from bayes_iohmm.features.screening import unusable_sensors
from bayes_iohmm.prognosis.fitted import Fit


def audit(data: Histories, model: Fit | Plan | PathLike | None = None, **reading: Any) -> pd.DataFrame:
    """List what is doubtful in the records, and how it is treated. Nothing is fitted.

    Parameters
    ----------
    data : Fleet, DataFrame or path
        The histories, or the units in service.
    model : Fit, Plan or path, optional
        Judge the readings by what this model learned, as `predict` does. Without it, they are judged by the
        table itself, as `fit` does.
    **reading
        The keywords of `read_fleet` or, with a model, those of `as_fleet`.

    Returns
    -------
    pandas.DataFrame
        A row for each finding: its `unit` and `column`, the times of its `start` and `end`, the `finding` in
        words, and what it is `treated_as`. The first four are empty where it is about more than one.

    Examples
    --------
    >>> table = bi.simulate_fleet(8).fleet.to_frame()
    >>> table.loc[4:6, "pressure"] = -9999
    >>> bi.audit(table).iloc[0, :4].to_dict()
    {'unit': 'U1', 'column': 'pressure', 'start': 5, 'end': 7}
    """
    if model is None:
        if not isinstance(data, Fleet | PartitionedFleet):
            return tabulate(read_fleet(data, **reading), _of_histories)
        check_unread(*reading.values())
        return tabulate(data, _of_histories)
    for name in reading.keys() - {"events", "age", *AMENDABLE}:
        raise InputError(
            f"The model remembers how to read the table, so leave out --{name.replace('_', '-')}."
        )
    fit = model.fit if isinstance(model, Plan) else model if isinstance(model, Fit) else load_fit(model)
    fit.mention_unchecked()
    return tabulate(as_fleet_or_partitions(data, fit.schema, every_row=False, **reading), _table)


def _of_histories(fleet: Fleet) -> pd.DataFrame:
    sensors = fleet.schema.sensors
    unusable = unusable_sensors(fleet)
    if len(unusable) < len(sensors):
        fleet = fleet.with_sensors([column for column, name in enumerate(sensors) if name not in unusable])
    fleet = audited(fleet)
    left_out = [Finding(column=name, finding=why, treated_as="no sensor") for name, why in unusable.items()]
    return _table(fleet, *without_selection(fleet)[1], *left_out * (not fleet.schema.sensors_named))


def _table(fleet: Fleet, *more: Finding) -> pd.DataFrame:
    findings = [*more, *fleet.findings, *(spell.finding for spell in spells(fleet))]
    return pd.DataFrame(findings, columns=Finding._fields, dtype=object).infer_objects()
