"""`fusion audit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fusion_envs import load_planner, load_scenario
from fusion_envs.core import episode_seeds
from fusion_envs.engine import Simulation, fleet_role, warn_about_run
from fusion_train.commands import options
from fusion_train.terminal import number, print_json, print_table, progress_bar

_MEANINGS = {
    "markets": "Markets audited",
    "deficit_markets": "Markets in which the auctioneer loses money",
    "ir_violations": "Payments above a bid, and rewards below an ask",
    "mean_regret": "Gain from the best lie, as a share of the market's planned welfare",
    "max_regret": "The largest such gain in any market",
    "regret_undefined": "Markets left out of both: a lie pays, but the truth trades nothing",
    "gainers": "Share of participants who gain over 5% by a lie",
    "losing_pair_ratio": "Share of winning APs whose true Eq. 2 utility is negative",
    "planned_welfare": "Mean planned welfare",
}


def audit(
    planner: options.PlannerOption = None,
    markets: Annotated[int, Option(min=1, max=10**6, help="How many to audit.")] = 20,
    settlement: Annotated[str | None, Option(help="Off-AIC²'s rule: band or critical.")] = None,
    plot: Annotated[
        Path | None, Option(help="Draw utility against report in this PNG or PDF.")
    ] = None,
    forecaster: options.ForecasterOption = None,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Measure whether lying to an auction pays.

    It sweeps every ES's bid and AP's ask, and also counts who loses money.

    \b
    Examples:
      fusion audit --markets 200 --plot audit.png
      fusion audit --planner posted-price --json
      fusion audit --settlement critical
    """
    from fusion_train.audit import audit_market, summarise

    planner = planner or "off-aic2"
    changes = {"settlement": settlement} if settlement else {}
    settings = load_scenario(scenario or "default", **changes)
    fleet_role(settings, "planner")
    loads = options.open_trace(trace, columns, resample, dates, decimal)
    audits = []
    with progress_bar("Markets") as report:
        mechanism = load_planner(planner)
        simulation = Simulation(settings, loads, "test", forecaster or "pro-lnn")
        warn_about_run(simulation)
        for episode in map(simulation.episode, episode_seeds(seed or 0, markets)):
            audits.append(audit_market(mechanism, episode.market, episode.planner_seed))
            report(len(audits), markets)

    summary = summarise(audits)
    if json:
        print_json(summary)
    else:
        rows = [[k, _MEANINGS[k], "–" if v is None else number(v)] for k, v in summary.items()]
        print_table(f"Audit of {planner}", ["Figure", "", "Value"], rows)
    if plot:
        from fusion_train.reports.audit_plot import audit_figure
        from fusion_train.reports.charts import for_print, looks, save

        participants = [found.participants for found in audits]
        with for_print():
            save(audit_figure(planner, looks([planner])[planner], participants), plot)
