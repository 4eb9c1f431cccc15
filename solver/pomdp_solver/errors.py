"""What the solver raises, and the checks of its settings."""

from numbers import Integral, Real


class POMDPError(ValueError):
    """A bad model, policy, file or setting. The message says where, and the remedy.

    Examples
    --------
    >>> try:
    ...     ps.read_pomdp("missing.pomdp")
    ... except ps.POMDPError as error:
    ...     print("missing.pomdp" in str(error))
    True
    """


def check_amounts(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Real) and value >= 0):
            raise POMDPError(f"{name} is {value!r}. Give a number, 0 or more.")


def check_counts(least: int, **settings: int | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise POMDPError(f"{name} is {value!r}. Give a whole number, {least} or more.")
