"""Reports compile, and their text comes back. `make latex` installs TeX, poppler and a font."""

import re
import subprocess

import pandas as pd
import pytest

STUDY = """
title = "50% more users"
episodes = 3
metrics = ["welfare", "online_welfare"]
methods = [{ label = "FUSION" }, { label = 'LABEL', scheduler = "random" }]
scenarios = [{ base = "tiny", sweep = { users = [20, 40, 120] } }]
"""


def run(*command, folder):
    done = subprocess.run(
        command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace"
    )
    assert done.returncode == 0, done.stdout[-2000:]
    return done.stdout


@pytest.mark.parametrize(
    ("label", "program"),
    [(r"[a] \input{x} $1&#2 <é> --", "pdflatex"), ("随机调度", "xelatex")],
)
def test_a_sweep_over_users_compiles_with_its_figure_and_table(label, program, tmp_path, fusion):
    (tmp_path / "s.toml").write_text(STUDY.replace("LABEL", label), "utf-8")
    out = tmp_path / "out"
    status, _, err = fusion("compare", tmp_path / "s.toml", "--out", out, "--workers", 1)
    assert status == 0 and "font" not in err
    assert (out / "report.tex").read_text("utf-8").startswith(f"% !TEX program = {program}")
    log = run(program, "-halt-on-error", "-interaction=nonstopmode", "report.tex", folder=out)
    assert "Overfull" not in log
    assert "Missing character" not in (out / "report.log").read_text("utf-8", "replace")

    figure = "figures/tiny-welfare-against-users.pdf"
    assert label in run("pdftotext", figure, "-", folder=out)
    fonts = run("pdffonts", figure, folder=out)
    assert "Type 3" not in fonts and "LastResort" not in fonts
    text = run("pdftotext", "-layout", "report.pdf", "-", folder=out)
    rows = pd.read_csv(out / "results.csv").query("method == 'FUSION' and users == 120")
    assert re.search(rf"users +FUSION +{re.escape(label)}", text)
    assert re.search(rf"120 +{rows.welfare.mean():,.0f} ", text)
