"""The paper's Fig. 2e to 2h: utility against report, and price against true value."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from fusion_train.audit import LIES, Participant
from fusion_train.reports.charts import Look, panels, plain, shorten_numbers

SHOWN = 4
_WORDS = {"AP": ("ask", "Reward"), "ES": ("bid", "Payment")}


def audit_figure(label: str, look: Look, markets: Sequence[Sequence[Participant]]) -> Figure:
    """A column for each side: the first winner of four markets, then every winner's price."""
    (figure, axes), colour = panels(2 * (SHOWN + 1), 2, 1.45), look["color"]
    for column, (side, (report, price)) in enumerate(_WORDS.items()):
        *sweeps, prices = axes[column::2]
        winners = [
            [p for p in market if p.side == side and p.price is not None] for market in markets
        ]
        firsts = [(number, found[0]) for number, found in enumerate(winners) if found]
        for panel in sweeps[len(firsts) :]:
            panel.set_visible(False)
        for panel, (number, one) in zip(sweeps, firsts, strict=False):
            points = [
                (one.truth * lie, u) for lie, u in zip(LIES, one.lying_utilities, strict=True)
            ]
            panel.plot(
                *zip(*sorted([*points, (one.truth, one.truthful_utility)]), strict=True),
                ".-",
                color=colour,
            )
            panel.plot(one.truth, one.truthful_utility, "s", color="black")
            panel.set_title(f"An {side} in market {number}")
            panel.set(xlabel=f"Reported {report}", ylabel="Utility (money)")
            shorten_numbers(panel.yaxis)
        everyone = [p for found in winners for p in found]
        prices.plot(
            [p.truth for p in everyone], [p.price or 0 for p in everyone], ".", color=colour, ms=3
        )
        corner = min((p.truth for p in everyone), default=0.0)
        prices.axline((corner, corner), slope=1, color="black", linewidth=1)
        prices.set_ylim(0, 1.15 * max([1.0, *(max(p.price or 0, p.truth) for p in everyone)]))
        prices.set_title(f"All winning {side}s")
        prices.set(xlabel=f"True {report}", ylabel=price)
    figure.suptitle(f"{plain(label, 45)}\nBlack marks the truth. Prices are money a task.", size=8)
    return figure
