"""A digest of a family's code, which tells whether its earlier trials still describe it."""

import ast
import hashlib
import re
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from chanlab import estimators
from chanlab.estimators.base import Family

_ESTIMATORS = "chanlab.estimators."
_KERNEL = "chanlab.estimators.kernel"
KERNEL_FOLDER = Path(estimators.__file__).with_name("kernel")
_C_COMMENT = re.compile(rb"/\*.*?\*/|//[^\n]*", re.DOTALL)
_C_TOKEN = re.compile(rb"\w+|\S")


def code_digest(family: Family) -> str:
    """A digest of the family's module and of the code that it imports, directly or not.

    Imports are followed into the family's own package, the files beside it and
    `chanlab.estimators`. If they reach the C kernel, its source counts too. Comments and layout
    do not count.
    """
    digests: dict[str, str] = {}
    waiting = [family.__module__]
    while waiting:
        name = waiting.pop()
        path = _source(name)
        if name in digests or path is None or not _belongs(name, path, family.__module__):
            continue
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        digests[name], imported = _digest_and_imports(path.read_bytes(), package)
        waiting += imported
    if any(name.startswith(_KERNEL) for name in digests):
        digests["C kernel"] = _kernel_digest()
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:16]


def _kernel_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(KERNEL_FOLDER.rglob("*.[ch]"), key=Path.as_posix):
        code = _C_COMMENT.sub(b" ", path.read_bytes())
        digest.update(b" ".join(_C_TOKEN.findall(code)))
    return digest.hexdigest()


def _source(module: str) -> Path | None:
    """The Python file of a module that has been imported."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file and file.endswith(".py") and Path(file).is_file():
        return Path(file)
    return None


def _belongs(module: str, path: Path, family_module: str) -> bool:
    """Whether a module counts as the family's code, and not as a library's or the platform's."""
    if module.startswith("chanlab"):
        return module.startswith(_ESTIMATORS) or module == family_module
    own = _source(family_module)
    same_package = module.partition(".")[0] == family_module.partition(".")[0]
    return same_package or (own is not None and own.parent == path.parent)


@cache
def _digest_and_imports(source: bytes, package: str) -> tuple[str, list[str]]:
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
