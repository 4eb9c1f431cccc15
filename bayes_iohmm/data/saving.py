"""How a schema is saved."""

from bayes_iohmm.common.codec import Codec, each, record, row
from bayes_iohmm.data.attributes import Attribute
from bayes_iohmm.data.norms import Level, Norms
from bayes_iohmm.data.schema import Clock, Condition, Limit, Load, Schema

_CONDITION = row(Condition, "column sign values", values=each())
_LEVEL = row(Level, "sensor low high markers rest fallen down", markers=each())
_NORMS = record(
    Norms,
    "logged shifts noise wear limits extremes tolerance plateaus longest_repeat longest_gap new weights "
    "worn_start",
)

SCHEMA = record(
    Schema,
    "unit time action failed replaced step time_unit controllable resampled failed_throughout day_first "
    "decimal thousands decimal_named encoding sensors_named events component on_change by_file numbered "
    "tag value events_unit events_time same_job unit_folders",
    sensors=each(),
    actions=each(),
    bins=each(),
    missing=each(),
    measures=each(each()),
    fails_at=row(Limit, "sensor rising value"),
    clock=row(Clock, "column new step oldest"),
    loads=each(row(Load, "column bins", bins=each())),
    failure_when=each(_CONDITION),
    replacement_when=each(_CONDITION),
    attribute_names=each(),
    attributes=each(row(Attribute, "name levels centre scale", levels=each())),
    attribute_table=each(Codec(list, lambda saved: (saved[0], tuple(saved[1])))),
    repair_when=each(_CONDITION),
    ordered_when=each(_CONDITION),
    done_when=each(_CONDITION),
    good_when=each(_CONDITION),
    qualities=each(each()),
    running=_CONDITION,
    levels=each(_LEVEL),
    norms=Codec(_NORMS.encode, lambda saved: _NORMS.decode(saved).as_tuples()),
)
