import json

import pytest
import yaml
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.errors import InputError, NotFoundError
from chanlab.radio import load_scenario


def check(*arguments):
    return CliRunner().invoke(app, ["pilots", "check", *map(str, arguments)])


def test_the_preset_passes():
    result = check("otfs-128x16", "--json")
    found = json.loads(result.stdout)
    assert result.exit_code == 0
    assert (found["orthogonal"], found["pilots_leak"], found["identifiable"]) == (True, False, True)
    assert found["overhead"] == 176 / 2048
    assert found["smallest_guard"] == {"guard_rows": 3, "guard_columns": "all", "overhead": 7 / 128}
    fastest = found["predicted_nmse_db"][-1]
    assert fastest["mmse"][found["snr_db"].index(20)] == pytest.approx(-27.81, abs=0.05)


def test_a_guard_too_small_is_shown_and_fails(tmp_path):
    fields = load_scenario("otfs-128x16").model_dump(mode="json")
    fields["pilots"]["guard_rows"] = 2
    (tmp_path / "narrow.yaml").write_text(yaml.safe_dump(fields))
    result = check(tmp_path / "narrow.yaml")
    assert "orthogonal to every payload  no" in result.stdout
    assert "3.9%" in result.stdout
    assert isinstance(result.exception, InputError)
    assert "the smallest guard that works is guard_rows: 3" in str(result.exception)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["otfs-128x16", "--basis", "polynomial", "--order", 17], "not identifiable"),
        (["otfs-128x16", "--order", 0], "from 1 to 128, not 0"),
        (["otfs-128x16", "--oversampling", "nan"], "from 1 to 8, not nan"),
        (["demo"], "waveform: block"),
        (["otfs-128"], "did you mean 'otfs-128x16'"),
    ],
)
def test_refusals(workspace, arguments, complaint):
    error = check(*arguments).exception
    assert isinstance(error, InputError | NotFoundError)
    assert complaint in str(error)
