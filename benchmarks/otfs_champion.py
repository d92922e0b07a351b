"""Sweep otfs-128x16, then score the champion and `threshold` through POST /estimate.

    python benchmarks/otfs_champion.py

It works in CHANLAB_HOME, and scores the test split, which the sweep does not choose by.
"""

import io
from typing import Any

import httpx
import numpy as np

from chanlab.api.bodies import NPY, write_npy
from chanlab.api.server import run_api
from chanlab.cli.output import print_table
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.services import LOOPBACK
from chanlab.platform.workspace import Workspace
from chanlab.radio import ChannelSet, Errors
from chanlab.radio.arrays import Complex
from chanlab.radio.channel_set import Batch
from chanlab.radio.measures import measure_batches
from chanlab.simulators.limit import limit_errors

SCENARIO, TRIALS, SNR_DB = "otfs-128x16", 16, (10.0, 20.0, 30.0)


def served(
    client: httpx.Client, channels: ChannelSet[Any], give_noise_var: bool = True, **query: str
) -> Errors:
    def answer(batch: Batch[Any]) -> Complex:
        seen, params = batch.observation, {"scenario": SCENARIO, **query}
        if give_noise_var and seen.noise_var is not None:
            params["noise_var"] = str(seen.noise_var[0])
        reply = client.post("/estimate", params=params, content=write_npy(seen.values))
        return np.load(io.BytesIO(reply.raise_for_status().content))

    return measure_batches(answer, channels, SNR_DB)


def main() -> None:
    workspace = Workspace(api_token=None)
    champion = sweep(workspace, SCENARIO, SweepOptions(trials=TRIALS))
    datasets = Datasets(workspace)
    version = datasets.find(champion.dataset)
    test = datasets.open(version).split(version.scenario, "test")
    rows, gaps, leads = [], [], []
    with (
        run_api(workspace, LOOPBACK, 0) as api,
        httpx.Client(
            base_url=api.url, headers={"Content-Type": NPY}, timeout=120, trust_env=False
        ) as client,
    ):
        for speed in np.unique(test.conditions["speed_kmh"]):
            channels = test.take(test.conditions["speed_kmh"] == speed)
            limit = limit_errors(channels, SNR_DB)
            assert limit
            lines = {
                "limit": limit.by_snr_db,
                "champion": served(client, channels).by_snr_db,
                "champion, noise not given": served(client, channels, False).by_snr_db,
                "threshold": served(client, channels, family="threshold").by_snr_db,
            }
            for label, line in lines.items():
                rows.append([f"{speed:g}", len(channels), label, *(f"{x:.2f}" for x in line)])
            gaps.append(lines["champion"] - lines["limit"])
            leads.append((lines["threshold"] - lines["champion"])[SNR_DB.index(20)])
    columns = ["km/h", "blocks", "NMSE, dB", *(f"{snr:g} dB" for snr in SNR_DB)]
    print_table(columns, rows, f"{champion.family} {champion.settings}")
    print(f"Mean gap to the limit: {np.mean(gaps):.2f} dB")
    print(f"Lead over threshold at 20 dB: {', '.join(f'{lead:.1f}' for lead in leads)} dB")


if __name__ == "__main__":
    main()
