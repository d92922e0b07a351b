"""The datasets and models with which the foundation-model paper is reproduced."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from chanlab.estimators.base import Family
from chanlab.estimators.families.cnn import Cnn
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.pfm.family import CHECKPOINT_VARIABLE, Pfm
from chanlab.estimators.families.pfm.settings import PfmSettings
from chanlab.estimators.families.pfm.sources import is_cached, resolve
from chanlab.estimators.families.vit import Vit
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce import pfm_forecast
from chanlab.pipelines.reproduce.paper import ModelPlan, Plan, variant
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.scenario_file import load_scenario

TIMESFM = "google/timesfm-1.0-200m-pytorch"
PATTERNS = ("2P", "4P")  # two and four pilot symbols in a slot
JOINT = "joint lmmse"  # not in the paper: a linear filter that also uses past slots and antennas

# Further models of `pfm`, each with one change.
BOTH_PATTERNS = "pfm for both patterns"
WITHOUT_PHASE_1 = "pfm without phase 1"
WITHOUT_PHASE_2 = "pfm without phase 2"
DNN = "pfm with a DNN for the ViT"
WITHOUT_NORM = "pfm without a norm"
FIXED_NORM = "pfm with a fixed norm"

# Section IV-A: 80% of the trajectories are for training, each of their ten slots is a sample, and
# each of the three phases takes 100 epochs.
_PAPER_TRAJECTORIES = 768_000
_PAPER_BATCH = 3072
_PAPER_STEPS_PER_PHASE = 100 * round(0.8 * _PAPER_TRAJECTORIES * 10 / _PAPER_BATCH)
_PAPER_UNSEEN_TRAJECTORIES = 7680  # the paper gives no number; a tenth of its test split
_PAPER_DNN_WIDTH = 1280
_SMALL_DNN_WIDTH = 64

# Of the time, for each pattern. The other six models of `pfm` take as many steps as that for 2P.
_SHARES = {"cnn": 0.03, "vit": 0.035, "pfm": 0.062}
# The paper's baseline has residual blocks alone.
_SMALL_CNN: Mapping[str, Value] = {"lmmse_form": "time-frequency", "adaptive": False, "blocks": 2}


@dataclass(frozen=True)
class Unseen:
    """A condition that no model is trained on, and what the paper says of `pfm` there."""

    figure: str
    pilots: str
    changes: Mapping[str, Any]  # to the scenario
    trajectories: int  # at the small scale
    words: str
    promised_db: float  # the gain over the best baseline


_TDL_D = {"profiles": ["TDL-D"], "delay_spread_ns": 30}
UNSEEN = {
    "150 km/h": Unseen("Fig. 8", "4P", {"channel": {"speed_kmh": 150}}, 24, "over 2 dB", 2),
    "16 antennas": Unseen("Fig. 9", "2P", {"antennas": 16}, 24, "over 4 dB", 4),
    "TDL-D": Unseen("Fig. 10", "2P", {"channel": _TDL_D}, 32, "better", 0),
    "4 RB": Unseen("Section IV-C2", "2P", {"grid": {"subcarriers": 48}}, 32, "better", 0),
    "16 RB": Unseen("Section IV-C2", "2P", {"grid": {"subcarriers": 192}}, 24, "better", 0),
}


def plan(paper_scale: bool) -> Plan:
    """Pretrained weights are used if they are at hand, and are never downloaded."""
    timesfm = _timesfm_at_hand() if paper_scale else None
    forecast_steps = _PAPER_STEPS_PER_PHASE if paper_scale else None
    models = [
        *_estimators(paper_scale, timesfm),
        *pfm_forecast.models(timesfm, forecast_steps, _PAPER_BATCH),
    ]
    return Plan(_scenarios(paper_scale), models)


def with_four_pilots(channels: ChannelSet) -> ChannelSet:
    """The same trajectories through 4P, so that the two patterns are compared in pairs."""
    pilots = load_scenario("miso-4p").model_dump(mode="json")["pilots"]
    assert isinstance(channels.scenario, Scenario)
    scenario = variant(channels.scenario, "miso-4p", pilots=pilots)
    assert isinstance(scenario, Scenario)
    return replace(channels, scenario=scenario, layouts=scenario.training_layouts)


def _timesfm_at_hand() -> str | None:
    if source := os.environ.get(CHECKPOINT_VARIABLE):
        return resolve(source)
    return TIMESFM if is_cached(TIMESFM) else None


def _scenarios(paper_scale: bool) -> dict[str, AnyScenario]:
    presets = {pilots: load_scenario(f"miso-{pilots.lower()}") for pilots in PATTERNS}
    trained = presets["2P"]
    if paper_scale:
        trained = variant(trained, "pfm-paper", trajectories=_PAPER_TRAJECTORIES)
    scenarios = {"2P": trained, pfm_forecast.DATA: pfm_forecast.scenario(paper_scale)}
    for number, (key, unseen) in enumerate(UNSEEN.items(), 1):
        scenarios[key] = variant(
            presets[unseen.pilots],
            "pfm-" + key.lower().replace(" ", "-").replace("/", ""),
            seed=trained.seed + number,
            trajectories=_PAPER_UNSEEN_TRAJECTORIES if paper_scale else unseen.trajectories,
            **unseen.changes,
        )
    return scenarios


def _estimators(paper_scale: bool, timesfm: str | None) -> list[ModelPlan]:
    networks: Mapping[Family, Mapping[str, Value]] = {
        Cnn: _SMALL_CNN,
        Vit: {},
        Pfm: PfmSettings().model_dump(),  # in full, so that CHANLAB_TIMESFM changes nothing
    }
    if paper_scale:
        networks = {
            Cnn: {**Cnn.paper, "batch_size": _PAPER_BATCH, "crop_slots": 1},
            Vit: Vit.paper,
            Pfm: {**Pfm.paper, "checkpoint": timesfm or ""},
        }
    steps = 3 * _PAPER_STEPS_PER_PHASE if paper_scale else None

    models = []
    for pilots in PATTERNS:
        view = with_four_pilots if pilots == "4P" else None
        time_frequency = {"form": "time-frequency"}
        models.append(ModelPlan(f"lmmse, {pilots}", Lmmse, "2P", time_frequency, view=view))
        for family, settings in networks.items():
            label = f"{family.name}, {pilots}"
            share = None if paper_scale else _SHARES[family.name]
            models.append(ModelPlan(label, family, "2P", settings, share, steps, view=view))
        models.append(ModelPlan(f"{JOINT}, {pilots}", Lmmse, "2P", view=view))

    dnn_width = _PAPER_DNN_WIDTH if paper_scale else _SMALL_DNN_WIDTH
    variants: Mapping[str, Mapping[str, Value]] = {
        BOTH_PATTERNS: {"more_pilot_symbols": 2},
        WITHOUT_PHASE_1: {"phase1_share": 0.0},
        WITHOUT_PHASE_2: {"phase2_share": 0.0},
        DNN: {"encoder": "dense", "width": dnn_width},
        WITHOUT_NORM: {"norm": "none"},
        FIXED_NORM: {"norm": "fixed"},
    }
    for label, change in variants.items():
        changed = {**networks[Pfm], **change}
        models.append(ModelPlan(label, Pfm, "2P", changed, same_steps_as="pfm, 2P"))
    return models
