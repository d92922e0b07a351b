"""The kernel and one model as a single C file, and that file's header."""

import json
import re
import textwrap
from collections.abc import Mapping

import numpy as np

from chanlab.estimators.kernel.binding import KernelModel, c_layout
from chanlab.estimators.kernel.library import SOURCE, CModel
from chanlab.radio.layout import PilotLayout

# An export may replace only a header that begins with this.
FIRST_LINE = "/* Written by `chanlab export`."

_INCLUDE = re.compile(r'^#include "(.+)"\n', re.MULTILINE)
_COMMENT = re.compile(r"[ \t]*/\*.*?\*/", re.DOTALL)
_FUNCTION = re.compile(r"^static [^(=]*?(\w+)\(", re.MULTILINE)
_TYPE = re.compile(r"^(?:\}|typedef \w+) (\w+);", re.MULTILINE)


def header_text(facts: Mapping[str, object]) -> str:
    """The text of the exported header, with `facts` about the model as JSON in a comment."""
    return _preamble(facts) + _read("chanlab.h")


def source_text(
    model: KernelModel, layout: PilotLayout, facts: Mapping[str, object], header: str
) -> str:
    """The text of the exported C file.

    Args:
        model: Becomes `chanlab_model`.
        layout: Becomes `chanlab_layout`, the allocation that the export is checked on.
        facts: What is known of the model, written as JSON into the first comment.
        header: The name of the file beside it that holds `header_text`.
    """
    sections = [
        _preamble(facts) + f'#include "{header}"\n',
        _joined("chanlab.c", skipped="chanlab.h"),
        _second_copy(_joined("avx2.c", skipped="plan.h")),
        _banner("the model") + _model_definition(model) + _layout_definition(layout),
    ]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(sections))


def _read(name: str) -> str:
    return (SOURCE / name).read_text("utf-8")


def _banner(title: str) -> str:
    return f"\n/* {f' {title} ':=^94} */\n\n"


def _preamble(facts: Mapping[str, object]) -> str:
    # Escaped so that no name can end the comment, start another, or form a trigraph.
    text = json.dumps(facts, indent=2).replace("*", r"\u002a").replace("?", r"\u003f")
    return f"{FIRST_LINE}\n{textwrap.indent(text, ' * ')}\n */\n\n"


def _joined(name: str, skipped: str) -> str:
    """A file with the kernel's own includes written out."""
    if name == skipped:
        return ""
    return _banner(name) + _INCLUDE.sub(lambda found: _joined(found[1], skipped), _read(name))


def _second_copy(text: str) -> str:
    """One file cannot define a name twice, so the steps get a suffix for AVX2."""
    text = _COMMENT.sub("", text)
    functions = "|".join(_FUNCTION.findall(text))
    types = "|".join(_TYPE.findall(text))
    text = re.sub(rf"\b({functions})(?=\()", r"\1_avx2", text)
    text = re.sub(rf"\b({types})\b", r"\1Avx2", text)
    return _banner("the same steps once more, for processors with AVX2") + text


def _listed(values: list[str]) -> str:
    """The lines between the braces of an array."""
    return textwrap.fill(
        ", ".join(values) + ",", 100, initial_indent="    ", subsequent_indent="    "
    )


def _model_definition(model: KernelModel) -> str:
    lines = []
    if model.weights:
        lines.append("static const float model_weights[] = {")
        for name, weights in model.weights.items():
            # NumPy prints the fewest digits that give the same float back.
            literals = [f"{weight!s}f" for weight in np.ravel(weights).astype(np.float32)]
            lines += [f"    /* {name} {list(weights.shape)} */", _listed(literals)]
        lines.append("};\n")
    values: dict[str, object] = {name: int(value) for name, value in model.settings.items()}
    values["family"] = f"CHANLAB_{model.family.upper()}"
    values["weight_count"] = len(model.flat_weights())
    values["weights"] = "model_weights" if model.weights else "NULL"
    lines.append("const ChanlabModel chanlab_model = {")
    lines += [f"    {values.get(name, 0)}, /* {name} */" for name, *_ in CModel._fields_]
    return "\n".join(lines) + "\n};\n\n"


def _layout_definition(layout: PilotLayout) -> str:
    described = c_layout(layout)
    arrays = {
        "pilot_symbols": layout.pilot_symbols,
        "pilot_subcarriers": layout.pilot_subcarriers[0],
        "precoder_edges": layout.precoder_edges,
    }
    lines = [
        f"static const int own_{name}[] = {{\n{_listed(list(map(str, values)))}\n}};"
        for name, values in arrays.items()
        if values
    ]
    lines.append("\nconst ChanlabLayout chanlab_layout = {")
    for name, *_ in described._fields_:
        value = getattr(described, name)
        if name in arrays:
            value = f"own_{name}" if arrays[name] else "NULL"
        lines.append(f"    {value}, /* {name} */")
    return "\n".join(lines) + "\n};\n"
