"""What the library raises and warns of."""


class InputError(ValueError):
    """Bad input. The message names the file, column or row, and the remedy."""


class FitWarning(UserWarning):
    """A fit finished, but there is a reason not to trust it."""
