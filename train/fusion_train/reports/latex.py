"""The report for a paper: a PDF of each figure, LaTeX of each table, and a document of them all."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from fusion_envs import __version__
from fusion_envs.core import write_atomically
from fusion_envs.rendering import font_with, fonts_for
from fusion_train.experiments.runner import unused
from fusion_train.reports.tables import TextTable

DOCUMENT = "report.tex"
_MARK = "% Made by fusion-envs"
_PARTS = re.compile(r"\{((?:figures|tables)/[a-z0-9_-]+\.(?:pdf|tex))\}")
_SIGNS = {sign: "\\" + sign for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "[": "{[}", "*": "{*}",  # After a row's end, these would start its argument.
    "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "∞": r"$\infty$",
}  # fmt: skip
_GREEK = dict.fromkeys("αβγδεζηθικλμνξπρστυφχψω", str.lower) | dict.fromkeys(
    "ΓΔΘΛΞΠΣΥΦΨΩ", str.title
)
_SIGNS |= {
    letter: "$\\" + case(unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")) + "$"
    for letter, case in _GREEK.items()
}
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
%s
\newsavebox{\wide}
\newcommand{\fitted}[1]{\sbox{\wide}{#1}%%
  \ifdim\wd\wide>\linewidth\sbox{\wide}{\resizebox{\linewidth}{!}{\usebox{\wide}}}\fi
  \ifdim\dimexpr\ht\wide+\dp\wide>.9\textheight
    \resizebox*{!}{.9\textheight}{\usebox{\wide}}\else\usebox{\wide}\fi}
\newcommand{\entry}[2]{\par\bigskip\parbox{\linewidth}{\textbf{#1}\par\smallskip\fitted{#2}}}
\raggedright
\begin{document}"""


def write_latex(
    title: str,
    remarks: Sequence[str],
    figures: Sequence[tuple[str, bytes]],
    tables: Sequence[TextTable],
    out: Path,
) -> None:
    """The last report's files go, and no others, so a user may keep files of theirs beside them."""
    document, taken = out / DOCUMENT, set[str]()
    old = document.read_text("utf-8", "replace") if document.exists() else _MARK
    if _MARK not in old:
        warnings.warn(
            f"{document} is not ours, so no PDF or LaTeX was written. Move it.", stacklevel=2
        )
        return
    for part in _PARTS.findall(old):
        (out / part).unlink(missing_ok=True)

    def entry(caption: str, command: str, folder: str, suffix: str, content: bytes) -> str:
        name = re.sub("[^a-z0-9]+", "-", caption.lower())[:100].strip("-") or "unnamed"
        part = unused(f"{folder}/{name}", taken) + suffix
        write_atomically(out / part, content)
        return rf"\entry{{{text(caption)}}}{{\{command}{{{part}}}}}"

    tabulars = [(table.title, tabular(table)) for table in tables]
    body = [rf"\section*{{{text(title)}}}", *(rf"{text(line)}\par" for line in remarks)]
    body += [entry(own, "includegraphics", "figures", ".pdf", pdf) for own, pdf in figures]
    body += [entry(own, "input", "tables", ".tex", code.encode()) for own, code in tabulars]
    engine, font = _engine_for("".join([*body, *(code for _, code in tabulars)]))
    head = [f"% !TEX program = {engine}", f"{_MARK} {__version__}. The next run replaces it."]
    write_atomically(
        document, "\n".join([*head, _PREAMBLE % font, *body, "\\end{document}\n"]).encode()
    )


def tabular(table: TextTable) -> str:
    """Only the `tabular`, so that a paper gives it its own caption and label."""
    lines = []
    for label, *cells in table.rows:
        means, intervals = zip(*map(_parted, cells), strict=True)
        lines.append(_row(text(label), *means))
        if any(intervals):  # In a row of their own, or three methods would not fit a column.
            lines.append(_row("", *(own and rf"\scriptsize {own}" for own in intervals)))
    return "\n".join(
        [
            f"% {text(table.title)}. It needs \\usepackage{{booktabs}}.",
            rf"\begin{{tabular}}{{@{{}}l{'r' * (len(table.header) - 1)}@{{}}}}",
            *(r"\toprule", _row(*map(text, table.header)), r"\midrule", *lines, r"\bottomrule"),
            "\\end{tabular}%\n",
        ]
    )


def text(label: str) -> str:
    """A user's label, so that LaTeX prints it and runs none of it."""
    letters = (own if own.isprintable() else " " for own in unicodedata.normalize("NFC", label))
    return re.sub("-(?=-)", "-{}", "".join(_SIGNS.get(own, own) for own in letters))


def _row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _parted(cell: str) -> tuple[str, str]:
    """A mean and its interval, with true minus signs, and thin spaces between the thousands."""
    signed = text(re.sub(r"(?<![^ \[e])-(?=\d)", "−", cell))
    spaced = re.sub(r"(?<=\d),(?=\d{3})", r"\\,", signed)
    found = re.fullmatch(r"(\S*) ?\{\[\}(\S+, \S+\])", spaced)
    return (found[1], f"[{found[2]}") if found else (spaced, "")


def _engine_for(source: str) -> tuple[str, str]:
    """The program that can set the source's letters, and the lines that choose their font."""
    foreign = "".join({*re.findall("[^\0-ž–—‘’“”…€]|[ĦħĸĿŀŉŦŧ]", source)})  # Beyond T1's letters.
    if not foreign:
        return (
            "pdflatex",
            r"\usepackage[T1]{fontenc}\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}",
        )
    fonts_for(foreign)  # It warns of letters that no font has.
    if family := font_with(source):
        return "xelatex", rf"\usepackage{{fontspec}}\setmainfont{{{family}}}"
    return "xelatex", "\n".join([r"\usepackage{fontspec}", *_borrowed_letters(foreign)])


def _borrowed_letters(letters: str) -> Iterator[str]:
    """Lines that make each letter a command, which sets it in a font that has it.

    A font for Chinese may have no Latin letter or digit, so it cannot always be the main one.
    """
    for letter in sorted(letters):
        if family := font_with(letter):
            in_its_font = rf'{{\fontspec{{{family}}}\char"{ord(letter):X}}}'
            yield rf"\catcode`{letter}=\active\protected\def {letter}{{{in_its_font}\allowbreak}}"
