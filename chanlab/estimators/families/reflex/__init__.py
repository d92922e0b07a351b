"""From "ReFLEX: Length-Generalizable CSI Denoising for MIMO-OFDM via Relative-Frequency Bias"."""

from chanlab.estimators.families.reflex.family import Reflex

__all__ = ["Reflex"]
