"""Opening a text file, plain or compressed, within limits."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from fusion_envs.core.errors import InputError
from fusion_envs.core.text import encoding_of, format_of, is_other_script

MAX_BYTES = 2_000_000_000
MAX_LINES = 60_000_000
MAX_LINE_BYTES = 2**22
UNKNOWN_ENCODING = "latin-1"
"""It decodes any bytes. Numbers come out right, but names only if they are ASCII."""
FORMAT_BYTES = 4096
"""A file's format shows within so many of its first bytes."""
ZIP_MAGIC = b"PK\x03\x04"
_GZIP_MAGIC = b"\x1f\x8b"
_MARKED_ENCODINGS = ("utf-8-sig", "utf-16", "utf-32")
"""A byte order mark shows these, and outranks the option `encoding`."""


class TextFile(NamedTuple):
    path: Path
    encoding: str
    most_lines: int
    content: str | None = None
    """The text of a workbook's sheet, which is read in place of the file at `path`."""

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        if self.content is not None:
            yield io.StringIO(self.content, newline="")
            return
        with _unpacked(self.path) as binary:
            yield io.TextIOWrapper(binary, self.encoding, newline="")


def inspect_text(path: Path, given: str | None = None) -> TextFile:
    """One quick pass over the bytes, so that too large a file is refused before it is parsed.

    Args:
        given: The option `encoding`. Without it the file is UTF-8 if all of it decodes so, and
            else Windows-1252 if it looks like Western text.
    """
    utf8 = codecs.getincrementaldecoder("utf-8")()
    size = 0
    breaks = 0
    is_foreign = False
    with _unpacked(path) as binary:
        chunk = binary.read(MAX_LINE_BYTES)
        encoding = _first_encoding(path, chunk, given)
        while chunk:
            size += len(chunk)
            breaks += _line_breaks(chunk)
            check_bytes(path, size)
            _check_lines(path, chunk, breaks, encoding)
            if encoding == "utf-8" and not given:
                try:
                    utf8.decode(chunk)
                except UnicodeDecodeError:
                    encoding = "cp1252"
            if encoding == "cp1252" and not given and is_other_script(chunk):
                is_foreign = True
            chunk = binary.read(MAX_LINE_BYTES)
    return TextFile(path, UNKNOWN_ENCODING if is_foreign else encoding, most_lines=breaks + 1)


def _first_encoding(path: Path, head: bytes, given: str | None) -> str:
    """The encoding by the first bytes and the option. A file that is no text is refused."""
    encoding = encoding_of(head)
    if name := format_of(head[:FORMAT_BYTES]):
        raise InputError(
            f"{path} is in the format {name}, which is not read. Open it with its own tools, "
            "and pass its array or DataFrame to load_trace, or save that as CSV or Parquet."
        )
    if given:
        given = checked_encoding(given)
        if encoding not in _MARKED_ENCODINGS:
            encoding = given
    if not encoding.startswith(("utf-16", "utf-32")) and b"\0" in head:
        raise InputError(f"{path} is not a text file. Save it as CSV, Parquet or a workbook.")
    return encoding


def _line_breaks(chunk: bytes) -> int:
    """Line feeds, and the bare carriage returns that end the lines of old Mac files."""
    breaks = chunk.count(b"\n")
    if b"\r" in chunk:
        breaks += chunk.count(b"\r") - chunk.count(b"\r\n")
    return breaks


def _check_lines(path: Path, chunk: bytes, breaks: int, encoding: str) -> None:
    # In UTF-16 and UTF-32, zero bytes stand between a return and its feed, so both are counted.
    breaks_per_line = 2 if "16" in encoding or "32" in encoding else 1
    if breaks > MAX_LINES * breaks_per_line:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines.")
    if len(chunk) == MAX_LINE_BYTES and b"\n" not in chunk and b"\r" not in chunk:
        raise InputError(f"{path} has a line above the limit of {MAX_LINE_BYTES:,} bytes.")


def undecodable(path: Path, error: UnicodeError) -> InputError:
    return InputError(f"Cannot decode {path} ({error}). Name its code page by encoding.")


def checked_encoding(name: str) -> str:
    """Python's own name for the encoding, or an error if it knows none."""
    try:
        "".encode(name)
    except LookupError:
        raise InputError(
            f"Unknown encoding {name!r}. Some are gbk, shift_jis and cp1251."
        ) from None
    return codecs.lookup(name).name


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    """The file's bytes, also from within gzip or zip. Errors in reading become InputErrors."""
    try:
        with ExitStack() as stack:
            check_bytes(path, path.stat().st_size)
            file = stack.enter_context(path.open("rb"))
            magic = file.peek(4)[:4]
            if magic.startswith(_GZIP_MAGIC):
                yield stack.enter_context(gzip.open(file))
            elif magic == ZIP_MAGIC:
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield stack.enter_context(archive.open(_only_member(path, archive)))
            else:
                yield file
    except UnicodeError as error:
        raise undecodable(path, error) from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        cause = getattr(error, "strerror", "") or error
        raise InputError(f"Cannot read {path}: {cause}.") from None


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The archive's one file. Hidden files, such as those that macOS adds, do not count."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        names = ", ".join(member.filename for member in members[:5])
        raise InputError(f"{path} must hold one file, and holds {len(members)}: {names}.")
    check_bytes(path, members[0].file_size)
    return members[0]


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_BYTES:,} bytes, unpacked.")
