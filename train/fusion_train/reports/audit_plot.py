"""The paper's Fig. 2e to 2h: utility against report, and price against true value."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_train.audit import LIES, Participant
from fusion_train.reports.charts import Look, panels, plain, shorten_numbers

SHOWN = 4
"""So many markets get a row of panels: one for the first winning AP, one for the first ES."""
_REPORTS = {"AP": "ask", "ES": "bid"}
_PRICES = {"AP": "Reward", "ES": "Payment"}


def audit_figure(label: str, look: Look, markets: Sequence[Sequence[Participant]]) -> Figure:
    """A column for each side: the first winner of four markets, then every winner's price."""
    figure, axes = panels(2 * (SHOWN + 1), columns=2, height=1.45)
    for column, side in enumerate(("AP", "ES")):
        *utility_panels, price_panel = axes[column::2]
        first_winners = []
        all_winners = []
        for number, market in enumerate(markets):
            winners = [p for p in market if p.side == side and p.price is not None]
            all_winners += winners
            if winners:
                first_winners.append((number, winners[0]))
        for panel in utility_panels[len(first_winners) :]:
            panel.set_visible(False)
        for panel, (number, winner) in zip(utility_panels, first_winners, strict=False):
            _draw_utilities(panel, winner, number, look["color"])
        _draw_prices(price_panel, all_winners, side, look["color"])
    figure.suptitle(f"{plain(label, 45)}\nBlack marks the truth. Prices are money a task.", size=8)
    return figure


def _draw_utilities(panel: Axes, winner: Participant, market_number: int, colour: str) -> None:
    """Draw the utility that each report would bring the winner, and mark the truthful report."""
    reports = [winner.truth * lie for lie in LIES] + [winner.truth]
    utilities = [*winner.lying_utilities, winner.truthful_utility]
    x, y = zip(*sorted(zip(reports, utilities, strict=True)), strict=True)
    panel.plot(x, y, ".-", color=colour)
    panel.plot(winner.truth, winner.truthful_utility, "s", color="black")
    panel.set_title(f"An {winner.side} in market {market_number}")
    panel.set(xlabel=f"Reported {_REPORTS[winner.side]}", ylabel="Utility (money)")
    shorten_numbers(panel.yaxis)


def _draw_prices(panel: Axes, winners: Sequence[Participant], side: str, colour: str) -> None:
    """Draw each winner's price against its true value, and the line on which the two are equal."""
    truths = [winner.truth for winner in winners]
    prices = [winner.price or 0 for winner in winners]
    panel.plot(truths, prices, ".", color=colour, markersize=3)
    least = min(truths, default=0.0)
    panel.axline((least, least), slope=1, color="black", linewidth=1)
    panel.set_ylim(0, 1.15 * max([1.0, *prices, *truths]))
    panel.set_title(f"All winning {side}s")
    panel.set(xlabel=f"True {_REPORTS[side]}", ylabel=_PRICES[side])
