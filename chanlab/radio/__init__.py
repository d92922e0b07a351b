"""The vocabulary: scenarios, pilot layouts, observations, estimates and measures."""

from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout
from chanlab.radio.measures import Errors, measure
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import load_scenario

__all__ = [
    "ChannelSet",
    "Errors",
    "Estimate",
    "Observation",
    "PilotLayout",
    "Scenario",
    "load_scenario",
    "measure",
]
