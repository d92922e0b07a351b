"""The vocabulary: scenarios, pilot layouts, observations, estimates and measures.

The names in `__all__` and in `radio.dmrs` are public. The modules, by subject:

    scenario files    scenario_file, scenario, grid_spec, channel_spec, impairments, spec,
                      plain_yaml, ranges
    channel models    channels/, profiles, correlation
    observing         layout, allocation, observation, channel_set, distortion, awgn
    NR DM-RS          dmrs, dmrs_settings, dmrs_tables, gold, numerology
    shared filters    factored, scattered, noise, interpolation
    scoring           measures, coverage
    without truth     captures, capture_noise, capture_labels, blind
    OTFS and its kin  block/
"""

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
