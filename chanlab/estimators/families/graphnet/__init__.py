"""GraphNet: "Lightweight Graph Neural Networks for Enhanced 5G NR Channel Estimation"."""

from chanlab.estimators.families.graphnet.family import GraphNet

__all__ = ["GraphNet"]
