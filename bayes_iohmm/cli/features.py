"""The `features` command."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_iohmm.cli.options.flags import TableOutput
from bayes_iohmm.common.storage import check_writable


def features(
    folder: Annotated[
        Path,
        typer.Argument(help="One unit's snapshots (1.csv, 2.csv, ...), or folders of conditions and units."),
    ],
    output: TableOutput = None,
) -> None:
    """Turn raw vibration snapshots into a table of features, ready for fit.

    Each channel gives its RMS, mean, standard deviation, skewness, kurtosis, peak to peak, energy, and crest,
    shape, impulse and margin factors. Skewness and kurtosis are the usual ones: 0 and 3 for Gaussian noise.
    """
    from bayes_iohmm.data.formats.writing import write_table
    from bayes_iohmm.features.vibration import vibration_features

    check_writable(output)
    write_table(vibration_features(folder), output)
