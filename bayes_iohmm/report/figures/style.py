"""What all figures share: colours, plain axes, labels that show names as they are, and embedding."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, style
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

INK = "#1b2430"
GREY = "#55606e"
RULE = "#dde2e8"
BLUE = "#1f5fa8"
PALE_BLUE = "#c9dcf1"
RED = "#b3261e"
ORANGE = "#c46a00"
SIZE = (5.2, 3.3)  # inches

_DISTINCT = (BLUE, "#2a9d8f", "#e0a21b", "#8a5cb8", "#62b6e8", "#6b7a2a", "#d878ad", GREY)
_LONGEST_LABEL = 32

_SETTINGS = {
    "svg.fonttype": "none",  # the browser draws the text, so names show in any script
    "svg.hashsalt": "report",  # the same input gives the same file
    "font.size": 10.5,
    "text.color": INK,
    "axes.labelcolor": INK,
}
_FONT = "<style>text{font-family:system-ui,'Segoe UI',Roboto,Arial,sans-serif!important}</style>"


def action_colours(actions: Sequence[str]) -> dict[str, str]:
    """A colour for each action. None is red, which stands for replacement and failure."""
    if len(actions) <= len(_DISTINCT):
        return dict(zip(actions, _DISTINCT, strict=False))
    shades = colormaps["viridis"](np.linspace(0, 0.95, len(actions)))
    return dict(zip(actions, map(to_hex, shades), strict=True))


def axes(ax: Axes | None, x: str, y: str, *, grid: Any = "y") -> Axes:
    """Label these axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    if grid:
        ax.grid(axis=grid, color=RULE)
    return ax


def literal(name: str) -> str:
    """A name that matplotlib will not read as mathematics, and that leaves room for the plot."""
    half = _LONGEST_LABEL // 2
    short = name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}"
    return "".join(letter if letter.isprintable() else " " for letter in short).replace("$", r"\$")


def legend(ax: Axes, entries: Mapping[str, Any]) -> None:
    """Put the legend above the axes, where it hides nothing."""
    names = [literal(name) for name in entries]
    columns = int(np.clip(64 // (max(map(len, names)) + 5), 1, 5))
    box = ax.legend(
        list(entries.values()),
        ["name"] * len(names),  # matplotlib would drop those that start with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        borderpad=0.2,
        columnspacing=1.2,
        handlelength=1.4,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)


def as_data_url(plot: Callable[..., Any]) -> str:
    """An SVG image of what `plot(ax=...)` draws, whatever the user's matplotlib settings."""
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(SIZE, dpi=72)
        FigureCanvasSVG(figure)
        plot(ax=figure.add_subplot())
        # Left to `savefig`, the layout would be worked out twice and the figure drawn twice.
        ConstrainedLayoutEngine().execute(figure)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    drawing = text.getvalue().replace("</svg>", f"{_FONT}</svg>")
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()
