"""Figure 5 of the GraphNet paper: 16-QAM on one antenna, with the estimators' own noise levels.

The paper gives no code rate; this is the link's default, 490/1024.
"""

from chanlab.pipelines.link.channels import fresh_channels, with_conditions
from chanlab.pipelines.reproduce.links.findings import LinkBench, LinkFindings, lead
from chanlab.simulators.link.mcs import Mcs
from chanlab.simulators.link.single_user import SingleUserLink

_GRAPHNET, _CHANNELNET = "graphnet, paper", "channelnet, paper"
LABELS = ("practical", _CHANNELNET, _GRAPHNET, "graphnet, first guess")
# Delay spread in ns and Doppler shift in Hz.
_CONDITIONS = ((3, 5), (300, 200))


def run(bench: LinkBench) -> LinkFindings:
    estimators = {label: bench.models[label].estimate for label in LABELS}
    comparisons = {}
    for spread, doppler in _CONDITIONS:
        scenario = with_conditions(bench.models[_GRAPHNET].scenario, "TDL-A", spread, doppler)
        with fresh_channels(scenario, bench.blocks) as channels:
            curves = bench.compare(SingleUserLink(channels, Mcs(16)), estimators)
        comparisons[f"TDL-A, {spread} ns, {doppler} Hz"] = curves
    calm, dynamic = comparisons.values()
    claims = []
    for other, words in (("practical", "a severe drop"), (_CHANNELNET, "it lags behind")):
        name = other.partition(",")[0]
        similar = f"Calm channel: GraphNet's lead over {name} is small"
        better = f"Dynamic channel: GraphNet beats {name}"
        claims += [
            lead(similar, "similar", calm[_GRAPHNET], calm[other], at_least=-1, at_most=1),
            lead(better, words, dynamic[_GRAPHNET], dynamic[other]),
        ]
    return LinkFindings(comparisons, claims)
