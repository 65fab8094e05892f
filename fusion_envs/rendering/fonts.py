"""Fonts for the letters that matplotlib's own font lacks, such as Chinese ones."""

import warnings
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist


def fit_fonts(artist: "Artist") -> None:
    """Let each label of a figure fall back on installed fonts that have the label's letters."""
    from matplotlib.text import Text

    for label in artist.findobj(Text):
        text = label.get_text()
        if text.isascii():
            continue
        fallbacks = fonts_for(text)
        if fallbacks:
            families = [*label.get_fontfamily(), *fallbacks]
            label.set_fontfamily(list(dict.fromkeys(families)))  # Each family counts once.


def fonts_for(text: str) -> list[str]:
    """The families that the text needs beside the default one. It warns if some are absent."""
    default = _default_font()
    missing = _letters_in(text) - _letters_of(default)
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
    letters = _letters_in(text)
    for path in (_default_font(), *_installed()):
        if letters <= _letters_of(path):
            return _family_of(path)
    return None


def _letters_in(text: str) -> set[int]:
    return {ord(letter) for letter in text if letter.isprintable()}


def _default_font() -> str:
    from matplotlib import font_manager

    return font_manager.findfont(font_manager.FontProperties())


@cache
def _installed() -> list[str]:
    """The files of all upright fonts, the best first.

    The system is searched, because matplotlib's own list misses fonts that were installed later.
    """
    from matplotlib import font_manager, ft2font

    ranked = set()
    for path in font_manager.findSystemFonts():
        with suppress(RuntimeError, OSError, NotImplementedError):  # Damaged, or only bitmaps.
            face = ft2font.FT2Font(path)
            font = font_manager.ttfFontProperty(face)
            has_only_boxes = "lastresort" in font.name.lower().replace(" ", "")
            if font.style != "normal" or has_only_boxes:
                continue
            # Prefer a normal weight, then TrueType, which goes best into a PDF, then no serifs.
            off_normal_weight = abs(int(font.weight) - 400)
            profile = face.get_sfnt_table("maxp")
            is_truetype = profile is not None and profile["version"] == (1, 0)
            ranked.add((off_normal_weight, not is_truetype, "Serif" in font.name, path))
    return [path for *_rank, path in sorted(ranked)]


@cache
def _letters_of(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    return frozenset(FT2Font(path).get_charmap())


@cache
def _family_of(path: str) -> str:
    """The font's family name. The font is also registered, so that matplotlib finds that name."""
    from matplotlib import font_manager, ft2font

    font_manager.fontManager.addfont(path)
    return ft2font.FT2Font(path).family_name
