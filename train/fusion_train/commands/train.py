"""`fusion train`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from fusion_envs.core import read_toml
from fusion_envs.stages import STAGES
from fusion_train.commands import options
from fusion_train.terminal import (
    command_line,
    note,
    number,
    print_json,
    progress_bar,
    tensorboard_command,
)

_REWARDS = "".join(f"{name}: {', '.join(own.rewards)}; " for name, own in STAGES.items())


def train(
    stage: Annotated[str, Option(help=", ".join(STAGES) + ".")],
    algo: Annotated[str, Option(help="dqn, ppo, maddpg (not offline) or gnn (online).")],
    out: options.OutOption,
    steps: Annotated[
        int | None, Option(min=1, help="Of each user or swarm; offline, decisions.")
    ] = None,
    reward: Annotated[str | None, Option(help=f"{_REWARDS}or module:function.")] = None,
    config: Annotated[Path | None, Option(help="A TOML file of hyperparameters.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: options.OverwriteOption = False,
    device: Annotated[str, Option(help="A torch device, such as cuda, or auto.")] = "cpu",
    planner: options.PlannerOption = None,
    scheduler: options.SchedulerOption = None,
    pilot: options.PilotOption = None,
    forecaster: options.ForecasterOption = None,
    scenario: options.ScenariosOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Train DQN, PPO, MADDPG or a graph network on one stage.

    Its folder then works as --scheduler (online), --planner (offline) or --pilot (flight).

    \b
    Examples:
      fusion train --stage online --algo ppo --out runs/ppo
      fusion train --stage offline --algo dqn --out runs/dqn --config dqn.toml
      fusion train --stage flight --algo ppo --out runs/pilot
      fusion train --stage online --algo ppo --out runs/ppo --steps 2000000 --resume
      fusion train --stage online --algo ppo --out runs/mix --scenario default,large,city
    """
    import fusion_agents
    from fusion_agents.validation import merit

    settings = read_toml(config) if config else {}
    settings |= {name: value for name, value in {"steps": steps, "reward": reward}.items() if value}
    mix = [
        name for own in scenario or () for name in ([own] if Path(own).exists() else own.split(","))
    ]
    loads = options.open_trace(trace, columns, resample, dates, decimal)
    try:
        with progress_bar(f"Training {stage} {algo}") as report:
            curve = fusion_agents.train(
                stage, algo, out, scenario=mix or None, trace=loads, forecaster=forecaster,
                planner=planner, scheduler=scheduler, seed=seed, settings=settings, device=device,
                pilot=pilot, resume=resume, overwrite=overwrite, report=report,
            )  # fmt: skip
    except KeyboardInterrupt:
        note("Stopped. The same command with --resume goes on from the last checkpoint.")
        raise Exit(130) from None
    best = max(curve, key=merit)
    if not best["step"]:
        note("No checkpoint beat the untrained policy, which the folder so stands for.")
    if json:
        print_json({"out": str(out), "steps": curve[-1]["step"], "best": best})
        return
    print(f"The run has {curve[-1]['step']:,} steps.", end=" ")
    measure = "score" if "score" in best else "welfare"
    print(f"Best validation {measure}: {number(merit(best))}, at step {best['step']:,}.")
    given = {
        "scheduler": scheduler, "planner": planner, "forecaster": forecaster, "trace": trace,
        "scenario": mix and mix[0], "columns": columns, "resample": resample, "dates": dates,
        "decimal": decimal, "pilot": pilot,
    }  # fmt: skip
    given[STAGES[stage].role] = out
    words = [word for name, value in given.items() if value for word in (f"--{name}", value)]
    test = command_line(*words)
    print(f"Test it:  fusion rollout {test}" + "  (add the run's other options)" * resume)
    print(f"Curves:   {tensorboard_command(out)}")
