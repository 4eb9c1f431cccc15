"""A figure as an image that a page can hold."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from bayes_iohmm.report.figures.style import INK, SIZE

_SETTINGS = {
    "svg.fonttype": "none",  # the browser draws the text, so names show in any script
    "svg.hashsalt": "report",  # the same input gives the same file
    "font.size": 10.5,
    "text.color": INK,
    "axes.labelcolor": INK,
}
_FONT = "<style>text{font-family:system-ui,'Segoe UI',Roboto,Arial,sans-serif!important}</style>"


def image_address(plot: Callable[..., Any]) -> str:
    """A `data:` address of what `plot(ax=...)` draws, whatever the user's matplotlib settings."""
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, text = Figure(SIZE, layout="constrained"), io.StringIO()
        plot(ax=figure.add_subplot())
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    drawing = text.getvalue().replace("</svg>", f"{_FONT}</svg>")
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()
