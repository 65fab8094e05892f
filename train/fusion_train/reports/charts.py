"""What all plots share: their size, the look of each method, and text that stays text."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from fusion_envs import __version__
from fusion_envs.core import write_atomically
from fusion_envs.rendering import fit_fonts

COLUMN = 3.5
"""The width of a journal's column, in inches."""
DPI, COLUMN_DPI = 110, 200
_PALETTE = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b",
    "#7f7f7f", "#b5bd22", "#e7298a", "#17465c", "#66c2a5", "#a6761d", "#fb9a99", "#b39ddb",
)  # fmt: skip
_MARKERS = "os^DvPX<>*h"
_FILLS = ("full",) * len(_MARKERS) + ("none",) * len(_MARKERS)
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_PRINT: Any = {"font.size": 8, "axes.titlesize": 8, "lines.linewidth": 1.1, "lines.markersize": 4}
_PRINT |= {f"{part}.labelsize": 7 for part in ("xtick", "ytick")} | {"legend.fontsize": 7}
_FILES: Any = {"pdf.fonttype": 42}  # Text stays text, and publishers refuse Type 3 fonts.
Look = dict[str, Any]


def for_print() -> AbstractContextManager[None]:
    """Inside it, figures get the type sizes that suit a column."""
    return matplotlib.rc_context(_PRINT)


def looks(labels: Sequence[str]) -> dict[str, Look]:
    """Marks and dashes differ too, so that a print in grey loses nothing."""
    cycles = {"color": _PALETTE, "marker": _MARKERS, "linestyle": _DASHES, "fillstyle": _FILLS}
    return {
        label: {key: cycle[n % len(cycle)] for key, cycle in cycles.items()}
        for n, label in enumerate(labels)
    }


def plain(label: str, width: int = 34) -> str:
    """A user's label, wrapped, and not read as mathematics."""
    return textwrap.fill(label, width, max_lines=3, placeholder="…").replace("$", r"\$")


def panels(
    count: int, columns: int, height: float, width: float = COLUMN
) -> tuple[Figure, list[Axes]]:
    """A figure of that width with `count` panels, each of that height, in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    dpi = COLUMN_DPI if width == COLUMN else DPI
    figure = Figure((width, height * rows), dpi, layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.locator_params(nbins=5)
    return figure, axes


def shorten_numbers(axis: Axis) -> None:
    """Write 20k for 20000, once the axis has its data."""
    if max(map(abs, axis.get_view_interval())) >= 1e4:
        axis.set_major_formatter(EngFormatter(sep=""))


def legend_below(figure: Figure) -> None:
    """One entry for each line that was given a `gid`; a label could be hidden by a leading _."""
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines if line.get_gid()}
    if not (labels := [plain(str(label)) for label in lines]):
        return
    options: dict[str, Any] = {"frameon": False, "borderpad": 0, "columnspacing": 0.6}
    options |= {"handlelength": 2.8, "handletextpad": 0.4}
    for columns in range(min(len(labels), int(figure.get_figwidth())), 0, -1):
        figure.legends.clear()
        even = -(-len(labels) // -(-len(labels) // columns))  # The fewest for as many rows.
        legend = figure.legend(
            lines.values(), labels, loc="outside lower center", ncols=even, **options
        )
        with _fitted_fonts(legend):
            box = legend.get_window_extent()
        if box.width <= figure.bbox.width:
            break
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def rendered(figure: Figure, *formats: str) -> list[bytes]:
    """The figure as a file of each format, "png" or "pdf"."""
    facts = {"pdf": {"Creator": f"fusion-envs {__version__}", "CreationDate": None}}
    files = []
    with matplotlib.rc_context(_FILES), _fitted_fonts(figure):
        for format_ in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=format_, metadata=facts.get(format_, {"Software": None}))
            figure.set_layout_engine("none")  # The layout takes longest, and once is enough.
            files.append(buffer.getvalue())
    return files


@contextmanager
def _fitted_fonts(artist: Artist) -> Iterator[None]:
    fit_fonts(artist)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `fit_fonts` has said what to do.
        yield


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, *rendered(figure, "pdf" if path.suffix.lower() == ".pdf" else "png"))
