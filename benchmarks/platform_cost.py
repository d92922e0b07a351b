"""What the platform adds to a trial, and how a sweep scales from one worker to two.

python benchmarks/platform_cost.py
"""

import tempfile
from pathlib import Path

from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cluster import connect
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace

# So small that fitting and scoring a baseline takes milliseconds.
TINY = """
grid: {subcarriers: 24}
channel: {profiles: TDL-A, delay_spread_ns: 100, doppler_hz: 100}
snr_db: 10
trajectories: 20
"""


def seconds_per_trial(workspace: Workspace, scenario: str, name: str, trials: int) -> float:
    """From the first trial's start to the last one's end, as MLflow has them, on warm workers."""
    sweep(workspace, scenario, SweepOptions(("lmmse",), trials=4))
    sweep(workspace, scenario, SweepOptions(("lmmse",), trials))
    runs = [run.info for run in Tracker(workspace).runs(name, "trial")[:trials]]
    return (max(run.end_time for run in runs) - min(run.start_time for run in runs)) / trials / 1e3


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        tiny = Path(scratch, "tiny.yaml")
        tiny.write_text(TINY)
        busy = {}
        for workers in (1, 2):
            workspace = Workspace(home=Path(scratch, str(workers)))
            with connect(workspace, workers):
                if workers == 1:
                    overhead = seconds_per_trial(workspace, str(tiny), "tiny", 30)
                    print(f"A whole trial with next to no work takes {overhead:.2f} s")
                busy[workers] = seconds_per_trial(workspace, "siso-51rb", "siso-51rb", 20)
        print(
            f"Two workers are {busy[1] / busy[2]:.2f} times as fast as one, "
            f"on trials of {busy[1]:.1f} s"
        )


if __name__ == "__main__":
    main()
