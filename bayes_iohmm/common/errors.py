"""What the library raises and warns of."""


class InputError(ValueError):
    """Bad input. The message names the file, column or row, and the remedy.

    Examples
    --------
    >>> try:
    ...     bi.simulate_fleet(0)
    ... except bi.InputError as error:
    ...     print(error)
    Give 1 or more units, and censored and switch from 0 to 1.
    """


class FitWarning(UserWarning):
    """A fit finished, but there is a reason not to trust it. The same texts stay in `fit.warnings`.

    Examples
    --------
    To make a scheduled job stop at a doubtful fit:

    >>> import warnings
    >>> warnings.simplefilter("error", bi.FitWarning)
    """
