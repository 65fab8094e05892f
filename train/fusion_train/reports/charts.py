"""What all plots share: colours, the legend, and text that stays text."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs.core import write_atomically

DPI = 110
_PALETTE = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b",
    "#7f7f7f", "#b5bd22", "#e7298a", "#17465c", "#66c2a5", "#a6761d", "#fb9a99", "#b39ddb",
)  # fmt: skip


def colours(labels: Sequence[str]) -> dict[str, str]:
    return {label: _PALETTE[i % len(_PALETTE)] for i, label in enumerate(labels)}


def plain(label: str, width: int = 34) -> str:
    """A user's label, wrapped, and not read as mathematics."""
    return textwrap.fill(label, width, max_lines=3, placeholder="…").replace("$", r"\$")


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of the given size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows + 0.6), DPI, layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8")
        panel.set_axisbelow(True)
    return figure, axes


def legend_below(figure: Figure) -> None:
    """One entry for each line that was given a `gid`; a label could be hidden by a leading _."""
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines if line.get_gid()}
    labels = [plain(str(label)) for label in lines]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.09 * min(34, max(map(len, labels))))))
    figure.set_figheight(figure.get_figheight() + 0.22 * (len(lines) // columns))
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns, frameon=False)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, png(figure))
