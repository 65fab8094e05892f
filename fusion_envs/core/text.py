"""Text as editors and spreadsheets save and read it."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How a file of each format starts. The first pattern that matches counts.
_FORMATS = {
    "HDF5": rb"\x89HDF",
    "MATLAB": rb"MATLAB \d\.\d MAT",
    "netCDF": rb"CDF[\x01\x02\x05]",
    "pickle": rb"\x80[\x02-\x05]",
    "SQLite": rb"SQLite format 3",
    "Feather": rb"ARROW1\0|FEA1",
    "Parquet": rb"PAR1",
    "NumPy": rb"\x93NUMPY",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "PDF": rb"%PDF-",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "tar": rb"(?s).{257}ustar[\0 ]",
    "XML": rb"\s*<(\?xml|![-A-Za-z]|[\w:-]+(\s[^>]*)?>\s*<)",
    "JSON": rb'\s*(\{\s*"|\[\s*[\[{])',
    "tsf": rb"(#.*\n|\r?\n)*@(relation|attribute)(?s:.*)@frequency",
}
# Western words have a few accents each. Other scripts have whole words of high bytes, and a
# damaged UTF-8 file still has its pairs. In Big5 a character's second byte may be ASCII, but its
# first is mostly a sign in Windows-1252, and no Western word opens with three such pairs.
_OTHER_SCRIPT = re.compile(
    rb"[\x80-\xff]{4}"  # Four high bytes in a row.
    rb"|[\xc2\xc3][\x80-\xbf]"  # An accented letter in UTF-8.
    rb"|(?<![\w\x80-\xff])[\x81-\x9f\xa1-\xff]{2,}(?![\w\x80-\xff])"  # A word of high bytes.
    rb"|(?<![\w\x80-\xff])(?:[\xa4-\xbf][\x40-\x7e\xa1-\xfe]){3}"  # Three characters of Big5.
)


def format_of(head: bytes) -> str | None:
    """The format that a file's first bytes show. None may be a plain table."""
    as_utf8 = head.decode(encoding_of(head), "ignore").encode()
    for name, pattern in _FORMATS.items():
        if re.match(pattern, head) or re.match(pattern, as_utf8):
            return name
    return None


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show: UTF-8, -16 or -32, or else Windows-1252."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # UTF-16 without a mark shows in its ASCII letters, whose high byte is 0.
    for name, high_bytes in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[0:200:2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    try:
        # The head may end within a letter, which an incremental decoder allows.
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def is_other_script(content: bytes) -> bool:
    """Whether bytes that are no UTF-8 are unlike Western text too, as those of GBK are."""
    return _OTHER_SCRIPT.search(content) is not None


def decode(content: bytes, encoding: str | None = None) -> str:
    """A small file's text, with every line ending as a line feed."""
    text = content.decode(encoding or encoding_of(content))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    if cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
