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
    return path.partition(":")[0].partition(".")[0] in OWN_PACKAGES


def code_of(module: str) -> Code:
    names, places, libraries = [module.partition(".")[0]], [], set()
    for name in names:  # It grows as imports are found.
        for place in () if name in (*OWN_PACKAGES, *sys.stdlib_module_names) else _places(name):
            owners = _distributions().get(name, []) if _is_installed(place) else []
            if owners and owners != _distributions().get(names[0]):
                libraries |= {f"{owner} {version(owner)}" for owner in owners}
            else:
                places.append(place)
                names += sorted({n for file in _sources(place) for n in _imports(file)} - {*names})
    return Code(tuple(places), tuple(sorted(libraries)))


def source_digests(package: Path) -> list[str]:
    return [content_digest(file) for file in _sources(package)]


def imported_digests(package: str) -> list[str]:
    """`source_digests` as this process first saw them: it does not import a package anew."""
    if package not in _first_seen:
        _first_seen[package] = [d for place in _places(package) for d in source_digests(place)]
    return _first_seen[package]


@cache
def library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


@contextmanager
def importable_from(folder: Path, first: bool = False) -> Iterator[None]:
    """Afterwards the folder's modules are forgotten, so that none stands in for a namesake."""
    before, entry = {*sys.modules, *OWN_PACKAGES}, str(folder.resolve())
    sys.path.insert(0 if first else len(sys.path), entry)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        new = [name for name in sys.modules.keys() - before if "." not in name]
        own = {name for name in new if any(str(p.parent) == entry for p in _places(name))}
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]
            _first_seen.pop(name, None)
        if copies := [n for n, other in enumerate(sys.path) if other == entry]:
            del sys.path[copies[0 if first else -1]]


def is_importable(module: Path) -> bool:
    return _places(module.stem) == [module]


def _places(name: str) -> list[Path]:
    with suppress(ImportError, ValueError):
        if spec := find_spec(name):
            files = [spec.origin] if spec.has_location and spec.origin else []
            return [*map(Path, spec.submodule_search_locations or files)]
    return []


def _sources(place: Path) -> list[Path]:
    return sorted(place.rglob("*.py")) if place.is_dir() else [place]


def _is_installed(place: Path) -> bool:
    return place.parent.name in ("site-packages", "dist-packages")


def _imports(file: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError, OSError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


OWN_CODE = "".join(content_digest(_places(name)[0], _PRESENTATION)[:8] for name in OWN_PACKAGES)
"""Our sources and weights as this process imported them, whatever is edited later."""
