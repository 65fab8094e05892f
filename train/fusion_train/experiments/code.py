"""The code behind a result: finding it, identifying it, and importing it from a user's folder."""

import ast
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from fusion_envs.core import OWN_PACKAGES, content_digest

_PRESENTATION = ("rendering", "reports", "replay", "commands", "studies")
"""Our folders on which no stored result depends."""
_LIBRARIES = ("numpy", "numba", "torch", "stable-baselines3", "sb3-contrib", "highspy")
_distributions = cache(packages_distributions)
_first_seen: dict[str, list[str]] = {}


class Code(NamedTuple):
    """A module, and all that it imports but for Python's own modules and ours."""

    places: tuple[Path, ...]
    """The file of each module and the folder of each package that is the user's."""
    libraries: tuple[str, ...]
    """The name and version of each installed library."""


def is_ours(path: str) -> bool:
    """Whether that `module:object` is in one of this project's packages."""
    module = path.partition(":")[0]
    return _top_level(module) in OWN_PACKAGES


def code_of(module: str) -> Code:
    """Follow a module's imports through the user's code, and stop at installed libraries."""
    root = _top_level(module)
    places = []
    libraries = set()
    names = [root]
    for name in names:  # The list grows as imports are found.
        if name in OWN_PACKAGES or name in sys.stdlib_module_names:
            continue
        for place in _places(name):
            owners = _distributions().get(name, []) if _is_installed(place) else []
            # The distribution of the module itself is the user's code, even if it is installed.
            if owners and owners != _distributions().get(root):
                libraries |= {f"{owner} {version(owner)}" for owner in owners}
            else:
                places.append(place)
                imported = {found for file in _sources(place) for found in _imports(file)}
                names += sorted(imported - set(names))
    return Code(places=tuple(places), libraries=tuple(sorted(libraries)))


def source_digests(package: Path) -> list[str]:
    return [content_digest(file) for file in _sources(package)]


def imported_digests(package: str) -> list[str]:
    """A package's `source_digests` as first seen, since a process imports a package only once."""
    if package not in _first_seen:
        _first_seen[package] = [
            digest for place in _places(package) for digest in source_digests(place)
        ]
    return _first_seen[package]


@cache
def library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


@contextmanager
def importable_from(folder: Path, first: bool = False) -> Iterator[None]:
    """Put a folder last on `sys.path`, or first, for the length of the block.

    Afterwards the folder's modules are forgotten, so that none stands in for a namesake.
    """
    known_before = {*sys.modules, *OWN_PACKAGES}
    entry = str(folder.resolve())
    sys.path.insert(0 if first else len(sys.path), entry)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        _forget_modules(entry, known_before)
        # The folder may be on the path more than once, and only this block's entry must go.
        indices = [n for n, other in enumerate(sys.path) if other == entry]
        if indices:
            del sys.path[indices[0] if first else indices[-1]]


def _forget_modules(folder: str, kept: set[str]) -> None:
    """Forget the modules and packages that were imported from the folder, but for those `kept`."""
    forgotten = set()
    for name in sys.modules.keys() - kept:
        if "." not in name and any(str(place.parent) == folder for place in _places(name)):
            forgotten.add(name)
    for name in list(sys.modules):
        if _top_level(name) in forgotten:
            del sys.modules[name]
            _first_seen.pop(name, None)


def is_importable(module: Path) -> bool:
    """Whether importing the module's name would find this very file."""
    return _places(module.stem) == [module]


def _top_level(module: str) -> str:
    return module.partition(".")[0]


def _places(name: str) -> list[Path]:
    """The folders of a package, or the file of a module. A name that is not found has none."""
    with suppress(ImportError, ValueError):
        spec = find_spec(name)
        if spec and spec.submodule_search_locations:
            return [Path(folder) for folder in spec.submodule_search_locations]
        if spec and spec.has_location and spec.origin:
            return [Path(spec.origin)]
    return []


def _sources(place: Path) -> list[Path]:
    return sorted(place.rglob("*.py")) if place.is_dir() else [place]


def _is_installed(place: Path) -> bool:
    return place.parent.name in ("site-packages", "dist-packages")


def _imports(file: Path) -> Iterator[str]:
    """The top-level names of a file's absolute imports. A file that does not parse has none."""
    with suppress(SyntaxError, ValueError, OSError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (_top_level(alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield _top_level(node.module)


OWN_CODE = "".join(content_digest(_places(name)[0], _PRESENTATION)[:8] for name in OWN_PACKAGES)
"""A digest of our sources and weights as this process imported them, whatever is edited later."""
