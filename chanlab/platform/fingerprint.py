"""A digest of a family's code, which tells whether its earlier trials still describe it."""

import ast
import hashlib
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from chanlab.estimators.base import Family

_ESTIMATORS = "chanlab.estimators."


def code_digest(family: Family) -> str:
    """Covers the family's module and what that imports, directly or not, of three places.

    They are its own package, the files beside it, and `chanlab.estimators`. Comments and
    layout do not count.
    """
    digests: dict[str, str] = {}
    waiting = [family.__module__]
    while waiting:
        name = waiting.pop()
        path = _source(name)
        if name in digests or path is None or not _belongs(name, path, family.__module__):
            continue
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        digests[name], imported = _read(path.read_bytes(), package)
        waiting += imported
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:16]


def _source(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file and file.endswith(".py") and Path(file).is_file():
        return Path(file)
    return None


def _belongs(module: str, path: Path, family_module: str) -> bool:
    if module.startswith("chanlab"):
        return module.startswith(_ESTIMATORS) or module == family_module
    own = _source(family_module)
    same_package = module.partition(".")[0] == family_module.partition(".")[0]
    return same_package or (own is not None and own.parent == path.parent)


@cache
def _read(source: bytes, package: str) -> tuple[str, list[str]]:
    """A module's digest, and the names that its top-level imports may refer to."""
    tree = ast.parse(source)
    imported = []
    for node in tree.body:
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            imported += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest(), imported
