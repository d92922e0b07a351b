"""Blocks with a cyclic prefix over a channel that varies sample by sample: OTFS and its kin."""

from chanlab.radio.block.layout import BlockLayout
from chanlab.radio.block.scenario import BlockScenario

__all__ = ["BlockLayout", "BlockScenario"]
