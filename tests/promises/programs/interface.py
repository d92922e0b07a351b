"""The interface, by introspection, as JSON values.

Things that may grow are keys of a dictionary. Under `required` is what a caller has to give.
"""

import inspect
import pkgutil
import re
import sys
import typing
from importlib import import_module
from pathlib import Path

import typer
from pydantic import BaseModel

import chanlab
from chanlab.api.app import create_app
from chanlab.cli.app import app
from chanlab.estimators import find_family
from chanlab.platform.workspace import Workspace
from chanlab.radio import load_scenario
from tests.promises.programs.common import assert_imported_from, command_json, write_json


def exported_names():
    """`module:name` for each name in any `__all__`."""
    names = []
    for found in pkgutil.walk_packages(chanlab.__path__, "chanlab."):
        if not found.name.endswith(("__main__", "migrations.env")):  # these run when imported
            exported = getattr(import_module(found.name), "__all__", ())
            names += [f"{found.name}:{name}" for name in exported]
    return names


def documented_names(release):
    """What the pages import, and the `__all__` of each module that they name."""
    text = "\n".join(page.read_text("utf-8") for page in release.rglob("*.md"))
    names = set()
    for module, imported in re.findall(r"^from (chanlab\S*) import (.+)", text, re.MULTILINE):
        names.update(f"{module}:{name.strip()}" for name in imported.split(","))
    modules = re.findall(r"`(chanlab[.\w]+)`", text)
    names.update(name for name in exported_names() if name.partition(":")[0] in modules)
    return sorted(names)


def resolve(names):
    """The objects of those `module:name` that exist."""
    found = {}
    for name in names:
        try:
            found[name] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue
    return found


def describe_signatures(names):
    described = {}
    for name, thing in resolve(names).items():
        described[name] = _describe_class(thing) if inspect.isclass(thing) else _signature(thing)
    return described


def _describe_class(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("chanlab")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    # Of a contract suite, users override the fixtures and never call the tests.
    public = sorted(name for name in names if not name.startswith(("_", "test_", "model_")))
    described = {name: _signature(getattr(cls, name, None)) for name in public}
    described["required"] = sorted(getattr(cls, "__abstractmethods__", ()))
    described["()"] = _signature(cls.__init__)
    if issubclass(cls, BaseModel):
        described["()"] = describe_keys(cls)
    return described


def _signature(function):
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return {}
    described = {"required": []}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        facts = {}
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts["by_name"] = True
        if parameter.default is parameter.empty:
            described["required"].append(parameter.name)
        described[parameter.name] = facts | _default(parameter.default)
    return described


def _default(value):
    if value is None or isinstance(value, bool | int | float | str):
        return {"default": value}
    return {}


def describe_keys(model, with_defaults=True):
    """A pydantic model's keys, with their choices and the sections below them."""
    described = {"required": []}
    for name, field in model.model_fields.items():
        if field.is_required():
            described["required"].append(name)
        facts = _default(field.default) if with_defaults else {}
        described[name] = facts | _describe_type(field.annotation)
    return described


def _describe_type(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return {f"={choice}": True for choice in typing.get_args(annotation)}
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        # Channel sections are told apart by their key `model`, and not by the name of a class.
        field = annotation.model_fields.get("model")
        kinds = typing.get_args(field.annotation) if field else ()
        return {f"[{kind}]": describe_keys(annotation) for kind in kinds or ("keys",)}
    described = {}
    for part in typing.get_args(annotation):
        described |= _describe_type(part)
    return described


def describe_command(command):
    described = {"required": []}
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        names = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter)}"]
        if parameter.required:
            described["required"].append(names[0])
        facts = {"is_flag": getattr(parameter, "is_flag", False)}
        facts |= _describe_type(parameter.type_descriptor.annotation)
        if not parameter.required:
            facts |= _default(parameter.default)
        described |= dict.fromkeys(names, facts)
    for name, below in getattr(command, "commands", {}).items():
        described[name] = describe_command(below)
    return described


def describe_routes():
    described = {}
    for path, methods in create_app(Workspace()).openapi()["paths"].items():
        for method, operation in methods.items():
            parameters = operation.get("parameters", [])
            route = {"required": [each["name"] for each in parameters if each.get("required")]}
            for parameter in parameters:
                schema = parameter["schema"]
                choices = {f"={choice}": True for choice in schema.get("enum", ())}
                route[parameter["name"]] = choices | _default(schema.get("default"))
            described[f"{method.upper()} {path}"] = route
    return described


def describe_interface(exported, documented):
    presets = {row["name"]: load_scenario(row["name"]) for row in command_json("scenarios")}
    waveforms = {preset.waveform: type(preset) for preset in presets.values()}
    families = {row["name"]: find_family(row["name"]) for row in command_json("families")}
    return {
        "names": dict.fromkeys(resolve(exported), True),
        "signatures": describe_signatures(documented),
        "commands": describe_command(typer.main.get_command(app)),
        "routes": describe_routes(),
        "variables": describe_keys(Workspace),
        "presets": {name: preset.model_dump(mode="json") for name, preset in presets.items()},
        "scenario_keys": {name: describe_keys(model) for name, model in waveforms.items()},
        # Their defaults are a first guess, which may improve.
        "family_settings": {
            name: describe_keys(family.Settings, with_defaults=False)
            for name, family in families.items()
        },
    }


def main(release):
    interface = describe_interface(exported_names(), documented_names(release))
    assert_imported_from(release)
    write_json("interface.json", interface)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
