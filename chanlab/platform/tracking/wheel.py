"""The installed chanlab as a wheel, which each logged model carries.

A requirement `chanlab` would make pip fetch whatever has that name on an index. MLflow's own way to
ship code puts it first on `sys.path`, where it would hide the user's installed chanlab.
"""

import base64
import hashlib
import io
import zipfile
from functools import cache
from pathlib import Path

import chanlab

# The code, the presets, the pages, and the C kernel with its source. On a platform that the built
# kernel does not suit, the models that use it run in PyTorch or NumPy.
_SUFFIXES = {".py", ".yaml", ".html", ".c", ".h", ".so", ".pyd"}
_WHEEL = "Wheel-Version: 1.0\nGenerator: chanlab\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


@cache
def own_wheel() -> tuple[str, bytes]:
    """The wheel's file name and content. It requires nothing: a model lists what it needs."""
    package = Path(chanlab.__file__).parent
    files = {
        path.relative_to(package.parent).as_posix(): path.read_bytes()
        for path in sorted(package.rglob("*"))
        if path.suffix in _SUFFIXES and path.is_file()
    }
    # MLflow reuses an environment whose requirements read the same, so the name follows the code.
    digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:12]
    version = f"{chanlab.__version__}+code{digest}"
    info = f"chanlab-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: chanlab\nVersion: {version}\n"
    files[f"{info}/METADATA"] = metadata.encode()
    files[f"{info}/WHEEL"] = _WHEEL.encode()
    record = [_record_line(name, content) for name, content in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()

    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, content in files.items():
            wheel.writestr(name, content)
    return f"chanlab-{version}-py3-none-any.whl", archive.getvalue()


def _record_line(name: str, content: bytes) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
    return f"{name},sha256={digest.decode()},{len(content)}\n"
