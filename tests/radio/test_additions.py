"""A channel model and a file format, added to a copy of chanlab as docs/contributing.md says."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import chanlab
from chanlab.radio.impairments import Impairments

ADDITIONS = Path(__file__).with_name("additions")


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(Path(chanlab.__file__).parent, tmp_path / "chanlab")


def add_line(path, after, line):
    text = path.read_text("utf-8")
    assert text.count(after) == 1
    path.write_text(text.replace(after, f"{after}\n{line}"), "utf-8")


def run(program, package):
    """What the program prints, as JSON."""
    folder = package.parent
    result = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


SIMULATE = """
import json, sys
import numpy as np
from chanlab.radio import ChannelSet, load_scenario
from chanlab.simulators import limit_errors, limit_kind, simulate

scenario = load_scenario("echo.yaml")
assert not {"torch", "sionna"} & set(sys.modules)
channels, conditions = simulate(scenario, 200)
np.save("channels.npy", channels)
errors = limit_errors(ChannelSet.of(scenario, channels, conditions))
print(json.dumps({"kind": limit_kind(scenario), "error": errors.error.sum() / channels.size}))
"""


def test_a_channel_model_is_one_file_and_one_line(package, tmp_path):
    shutil.copy(ADDITIONS / "echo.py", package / "radio" / "channels")
    line = '    "chanlab.radio.channels.echo:EchoChannel",'
    add_line(package / "radio" / "channel_spec.py", "\n_MODELS = (", line)
    (tmp_path / "echo.yaml").write_text(
        "grid: {subcarriers: 24, scs_khz: 125}\n"
        "antennas: 2\n"
        "pilots: {symbols: [2, 11], period: 1, offsets: 0}\n"
        "channel: {model: echo, delay_ns: 1000, doppler_hz: 0}\n"
        "snr_db: 10\n"
    )
    limit = run(SIMULATE, package)

    # 24 subcarriers of 125 kHz resolve 333 ns, so the echo lies in the fourth delay bin.
    by_delay = np.abs(np.fft.ifft(np.load(tmp_path / "channels.npy"))) ** 2
    expected = np.zeros(24)
    expected[[0, 3]] = 0.5
    assert by_delay.mean(axis=(0, 1, 2, 3)) == pytest.approx(expected, abs=0.08)
    # Each of the two orthogonal taps has the power 0.5, and is seen on 48 pilots in noise of 0.1.
    assert limit == {"kind": "limit", "error": pytest.approx(2 / (1 / 0.5 + 48 / 0.1), rel=0.15)}


READ = """
import json
from contextlib import ExitStack
from pathlib import Path
from chanlab.formats.files import open_file
from chanlab.formats.variable import Scratch

found = {}
for name in ("dumps/1.iqd", "dumps"):
    file = open_file(Path(name), Scratch(Path()), ExitStack())
    found[file.format] = file.pick(None).load().imag.tolist()
print(json.dumps(found))
"""


def test_a_file_format_is_one_file_and_its_entry(package, tmp_path):
    shutil.copy(ADDITIONS / "iqdump.py", package / "formats")
    known = package / "formats" / "known.py"
    add_line(known, "import InputError", "from chanlab.formats import iqdump")
    add_line(known, "\nBINARY_FORMATS = (", "    iqdump.IQDUMP,")
    rows = [[1, 2, 3], [4, 5, 6]]
    content = b"IQDUMP01" + (3).to_bytes(8, "little") + (1j * np.array(rows, "<c8")).tobytes()
    (tmp_path / "dumps").mkdir()
    for name in ("1.iqd", "2.iqd"):
        (tmp_path / "dumps" / name).write_bytes(content)
    assert run(READ, package) == {"IQ dump": rows, "folder": [rows, rows]}


def test_impairments_keep_their_random_streams():
    """A key's place numbers its stream, so moving one would change every stored score."""
    assert list(Impairments.model_fields)[:7] == [
        "timing_offset_ns",
        "frequency_offset_hz",
        "timing_jitter_ns",
        "slot_phase",
        "prg_size",
        "interferer",
        "spur",
    ]
