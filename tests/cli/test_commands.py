import json
import socket
import sys

import pytest

from chanlab.cli.options import duration
from tests.machine import run


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "dmo"], "did you mean 'demo'"),
        (["sweep", "missing.yaml"], "cannot read the scenario"),
        (["sweep", "demo", "--families", "lmse"], "did you mean 'lmmse'"),
        (["sweep", "demo", "--families", "nowhere:Family"], "cannot import"),
        (["sweep", "demo", "--time", "soon"], "not a duration"),
        (["sweep", "demo", "--max-latency-ms", "nan"], "not a positive number"),
        (["leaderboard", "demo"], "has no models"),
        (["leaderboard", "[bold]x"], "'[bold]x' is not a valid name"),
    ],
)
def test_bad_input_gets_a_message(chanlab, workspace, arguments, message):
    code, output, messages = chanlab(*arguments)
    assert code != 0
    assert not output
    assert message in messages


@pytest.mark.parametrize("command", [["serve", "--port"], ["up", "--port", "0", "--mlflow-port"]])
def test_a_port_in_use_names_its_option(chanlab, workspace, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, messages = chanlab(*command, taken.getsockname()[1])
    assert code == 1
    assert messages.endswith(f"Address already in use; choose another port with {command[-1]}\n")


def test_bad_settings_are_named_and_passwords_are_not(chanlab, workspace, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"postgresql://me:hunter2@127.0.0.1:{closed.getsockname()[1]}/catalog"
        monkeypatch.setenv("CHANLAB_CATALOG_URL", url)
        code, _, messages = chanlab("scenarios")
    assert (code, messages.count("\n")) == (1, 1)
    assert "hunter2" not in messages
    monkeypatch.setenv("CHANLAB_API_QUEUE", "many")
    assert "CHANLAB_API_QUEUE" in chanlab("scenarios")[2]


def test_listings(chanlab, workspace):
    assert {"demo", "siso-51rb"} <= {
        s["name"] for s in json.loads(chanlab("scenarios", "--json")[1])
    }
    families = {f["name"]: f for f in json.loads(chanlab("families", "--json")[1])}
    assert families["ls"]["baseline"]
    assert "demo" in families["graphnet"]["presets"]
    assert "graphnet" in chanlab("families")[1]


def test_durations():
    assert [duration(text) for text in ("90", "90s", "10m", "1.5H", "1h30m", "2 min")] == [
        *(90, 90, 600, 5400, 5400, 120)
    ]


def test_the_command_line_starts_without_its_heavy_libraries():
    loaded = run([sys.executable, "-c", "import sys, chanlab.cli; print(*sys.modules)"]).split()
    assert not {"numpy", "torch", "mlflow", "ray", "dvc", "sqlalchemy", "pydantic"} & set(loaded)
