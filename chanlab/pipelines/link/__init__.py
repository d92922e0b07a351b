"""Compare a scenario's models by block error rate, and put one into a Sionna receiver."""

from chanlab.pipelines.link.options import LinkOptions
from chanlab.pipelines.link.pipeline import link
from chanlab.pipelines.link.receiver import sionna_estimator
from chanlab.pipelines.link.records import LinkPoint, latest_link

__all__ = ["LinkOptions", "LinkPoint", "latest_link", "link", "sionna_estimator"]
