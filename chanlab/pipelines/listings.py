"""What there is to choose from."""

from inspect import getdoc
from typing import Any

from chanlab.estimators.families import BASELINES, find_family, installed_families
from chanlab.platform.datasets import Datasets
from chanlab.radio.scenario_file import load_scenario, preset_names


def list_scenarios(datasets: Datasets) -> list[dict[str, Any]]:
    """The presets, and the scenario of each dataset's latest version, as sweeps find them."""
    latest = {version.name: version for version in datasets.versions()}
    scenarios = {name: load_scenario(name) for name in preset_names()}
    scenarios |= {name: version.scenario for name, version in latest.items()}
    return [
        scenario.model_dump(mode="json")
        | {
            "shape": list(scenario.trajectory_shape),
            "dataset": latest[name].reference if name in latest else None,
        }
        for name, scenario in sorted(scenarios.items())
    ]


def list_families() -> list[dict[str, Any]]:
    """Each installed family, with the presets that it can handle."""
    presets = [load_scenario(name) for name in preset_names()]
    return [
        {
            "name": family.name,
            "kind": family.kind,
            "baseline": family.name in BASELINES,
            "description": (getdoc(family) or "").partition("\n")[0],
            "presets": [preset.name for preset in presets if not family.why_not(preset)],
        }
        for family in map(find_family, installed_families())
    ]
