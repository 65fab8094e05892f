"""Trains shipped policies again: python -m fusion_agents.pretrained RUNS NAME …"""

import shutil
import sys
from pathlib import Path

from fusion_agents import train
from fusion_agents.pretrained import FOLDER
from fusion_agents.runs.folder import RunFolder
from fusion_envs.core import one_of, read_toml

if __name__ == "__main__":
    recipes = read_toml(FOLDER / "recipes.toml")
    for name in sys.argv[2:]:
        settings = recipes[one_of("recipe", name, recipes)]
        mix = settings.pop("scenarios")
        stage, algo = name.split("-")[:2]
        run = RunFolder(Path(sys.argv[1], name))
        train(stage, algo, run.path, scenario=mix, settings=settings, overwrite=True)
        (FOLDER / name).mkdir(exist_ok=True)
        for file in (run.description, run.best):
            shutil.copy(file, FOLDER / name)
