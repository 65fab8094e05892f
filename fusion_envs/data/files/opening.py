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


class TextFile(NamedTuple):
    path: Path
    encoding: str
    most_lines: int
    content: str | None = None
    """If it is not to be read from `path`."""

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        if self.content is not None:
            yield io.StringIO(self.content, newline="")
            return
        with _unpacked(self.path) as binary:
            yield io.TextIOWrapper(binary, self.encoding, newline="")


def inspect_text(path: Path, given: str | None = None) -> TextFile:
    """One quick pass over the bytes, so that too large a file is refused before it is parsed."""
    with _unpacked(path) as binary:
        chunk = binary.read(MAX_LINE_BYTES)
        encoding = encoding_of(chunk)
        if name := format_of(chunk[:4096]):
            raise InputError(
                f"{path} is in the format {name}, which is not read. Open it with its own tools, "
                "and pass its array or DataFrame to load_trace, or save that as CSV or Parquet."
            )
        if given:
            given = checked_encoding(given)
            if encoding not in ("utf-8-sig", "utf-16", "utf-32"):  # A mark outranks it.
                encoding = given
        if not encoding.startswith(("utf-16", "utf-32")) and b"\0" in chunk:
            raise InputError(f"{path} is not a text file. Save it as CSV, Parquet or a workbook.")
        utf8, size, feeds, returns = codecs.getincrementaldecoder("utf-8")(), 0, 0, 0
        is_foreign = False
        while chunk:
            size, feeds = size + len(chunk), feeds + chunk.count(b"\n")
            if b"\r" in chunk:
                returns += chunk.count(b"\r") - chunk.count(b"\r\n")
            check_bytes(path, size)
            if feeds + returns > MAX_LINES * (2 if "16" in encoding or "32" in encoding else 1):
                raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines.")
            if len(chunk) == MAX_LINE_BYTES and b"\n" not in chunk and b"\r" not in chunk:
                raise InputError(f"{path} has a line above the limit of {MAX_LINE_BYTES:,} bytes.")
            if encoding == "utf-8" and not given:
                try:
                    utf8.decode(chunk)
                except UnicodeDecodeError:
                    encoding = "cp1252"
            is_foreign |= encoding == "cp1252" and not given and is_other_script(chunk)
            chunk = binary.read(MAX_LINE_BYTES)
    return TextFile(path, UNKNOWN_ENCODING if is_foreign else encoding, feeds + returns + 1)


def checked_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise InputError(
            f"Unknown encoding {name!r}. Some are gbk, shift_jis and cp1251."
        ) from None
    return codecs.lookup(name).name


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    try:
        with ExitStack() as stack:
            check_bytes(path, path.stat().st_size)
            file = stack.enter_context(path.open("rb"))
            magic = file.peek(4)[:4]
            if magic.startswith(b"\x1f\x8b"):
                yield stack.enter_context(gzip.open(file))
            elif magic == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield stack.enter_context(archive.open(_only_member(path, archive)))
            else:
                yield file
    except UnicodeError as error:
        raise InputError(
            f"Cannot decode {path} ({error}). Name its code page by encoding."
        ) from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', '') or error}."
        ) from None


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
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
