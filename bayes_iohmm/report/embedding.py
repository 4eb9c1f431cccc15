"""A figure as an image that a page can hold."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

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
    """Give a `data:` address of what `plot(ax=...)` draws, whatever the user's matplotlib settings."""
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, text = Figure(SIZE, dpi=72), io.StringIO()
        FigureCanvasSVG(figure)
        plot(ax=figure.add_subplot())
        # Left to `savefig`, the layout would be worked out twice and the figure drawn twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    drawing = text.getvalue().replace("</svg>", f"{_FONT}</svg>")
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()
