"""Fonts for the letters that matplotlib's own font lacks, such as Chinese ones."""

import warnings
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist


def fit_fonts(artist: "Artist") -> None:
    """Let each of its labels fall back on installed fonts that have its letters."""
    from matplotlib.text import Text

    for label in artist.findobj(Text):
        if not label.get_text().isascii() and (families := fonts_for(label.get_text())):
            label.set_fontfamily([*dict.fromkeys([*label.get_fontfamily(), *families])])


def fonts_for(text: str) -> list[str]:
    """The families that the text needs beside the default one. It warns if some are absent."""
    from matplotlib import font_manager

    default = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for letter in text if letter.isprintable()} - _letters_of(default)
    families = []
    while missing:
        best = max([default, *_installed()], key=lambda path: len(missing & _letters_of(path)))
        if best == default:
            warnings.warn(
                "No installed font has all the letters of your labels, so some are drawn as "
                "boxes. For Chinese, install Noto Sans CJK or WenQuanYi Micro Hei.",
                stacklevel=2,
            )
            break
        families.append(_family_of(best))
        missing -= _letters_of(best)
    return families


def font_with(text: str) -> str | None:
    """The family of one installed font that has all the text's letters, if there is any."""
    from matplotlib import font_manager

    letters = {ord(letter) for letter in text if letter.isprintable()}
    default = font_manager.findfont(font_manager.FontProperties())
    for path in (default, *_installed()):
        if letters <= _letters_of(path):
            return _family_of(path)
    return None


@cache
def _installed() -> list[str]:
    """Upright fonts of normal weight. Matplotlib's own list misses any installed after it."""
    from matplotlib import font_manager, ft2font

    ranks = {}
    for path in font_manager.findSystemFonts():
        with suppress(RuntimeError, OSError, NotImplementedError):  # Damaged, or only bitmaps.
            font = font_manager.ttfFontProperty(face := ft2font.FT2Font(path))
            is_filler = "lastresort" in font.name.lower().replace(" ", "")  # It has only boxes.
            maxp = face.get_sfnt_table("maxp")
            is_other = not (maxp and maxp["version"] == (1, 0))  # TrueType goes best into a PDF.
            if font.style == "normal" and not is_filler:
                ranks[path] = abs(int(font.weight) - 400), is_other, "Serif" in font.name, path
    return sorted(ranks, key=ranks.__getitem__)


@cache
def _letters_of(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    return frozenset(FT2Font(path).get_charmap())


@cache
def _family_of(path: str) -> str:
    from matplotlib import font_manager, ft2font

    font_manager.fontManager.addfont(path)
    return ft2font.FT2Font(path).family_name
