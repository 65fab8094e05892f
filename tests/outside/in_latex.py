"""Reports compile, and their text comes back. `make latex` installs TeX, poppler and a font."""

import re
import subprocess

import pandas as pd
import pytest

from fusion_envs.rendering import fonts
from fusion_train.reports.latex import write_latex
from fusion_train.reports.tables import TextTable
from helpers.manual import follow_the_paper_guide
from helpers.support import ROOT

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
    assert status == 0
    assert "font" not in err
    assert (out / "report.tex").read_text("utf-8").startswith(f"% !TEX program = {program}")
    log = run(program, "-halt-on-error", "-interaction=nonstopmode", "report.tex", folder=out)
    assert "Overfull" not in log
    assert "Missing character" not in (out / "report.log").read_text("utf-8", "replace")

    figure = "figures/tiny-welfare-against-users.pdf"
    assert label in run("pdftotext", figure, "-", folder=out)
    fonts = run("pdffonts", figure, folder=out)
    assert "Type 3" not in fonts
    assert "LastResort" not in fonts
    text = run("pdftotext", "-layout", "report.pdf", "-", folder=out)
    rows = pd.read_csv(out / "results.csv").query("method == 'FUSION' and users == 120")
    assert re.search(rf"Users +FUSION +{re.escape(label)}", text)
    assert re.search(rf"120 +{rows.welfare.mean():,.0f} ".replace(",", " ?"), text)


@pytest.mark.parametrize(("label", "program"), [("Łódź", "pdflatex"), ("ħ", "xelatex")])
def test_a_long_table_loses_no_row(label, program, tmp_path):
    rows = [[f"{label}{n}", "1.5 [1.0, 2.0]"] for n in range(70)]
    write_latex("", [], [], [TextTable("Long", ["Method", "Mean"], rows)], tmp_path)
    assert (tmp_path / "report.tex").read_text("utf-8").startswith(f"% !TEX program = {program}")
    log = run(program, "-halt-on-error", "-interaction=nonstopmode", "report.tex", folder=tmp_path)
    assert "Overfull" not in log
    assert "69" in run("pdftotext", "report.pdf", "-", folder=tmp_path)


def test_the_first_hours_paper_fits_its_columns(tmp_path, fusion):
    page = (ROOT / "docs/first-hour.md").read_text("utf-8")
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    (tmp_path / "s.toml").write_text(re.sub("runs/ppo|rule:BestFirst", "greedy", blocks["toml"]))
    assert fusion("compare", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1)[0] == 0
    (tmp_path / "out/paper.tex").write_text(blocks["latex"])
    log = run("pdflatex", "-halt-on-error", "paper.tex", folder=tmp_path / "out")
    assert "Overfull" not in log
    assert "1 page" in log


def test_the_guides_five_figures_fill_one_page(tmp_path, monkeypatch, fusion):
    monkeypatch.chdir(tmp_path)
    out = follow_the_paper_guide(fusion)
    log = run("pdflatex", "-halt-on-error", "page.tex", folder=out)
    assert "Overfull" not in log
    assert "1 page" in log
    assert "Figure 5" in run("pdftotext", "page.pdf", "-", folder=out)


def test_a_font_without_latin_letters_sets_only_the_chinese_ones(tmp_path, monkeypatch):
    droid = [path for path in fonts._installed() if "DroidSansFallback" in path]
    monkeypatch.setattr(fonts, "_installed", lambda: droid)
    table = TextTable("Welfare 调度", ["Method", "Mean"], [["随机 random", "12.5"]])
    write_latex("Study 7", [], [], [table], tmp_path)
    run("xelatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex", folder=tmp_path)
    assert "Missing character" not in (tmp_path / "report.log").read_text("utf-8", "replace")
    text = "".join(run("pdftotext", "report.pdf", "-", folder=tmp_path).split())
    for words in ("Study7", "Welfare调度", "随机random", "12.5"):
        assert words in text
