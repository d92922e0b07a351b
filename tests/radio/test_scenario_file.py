import json
import random

import pytest
import yaml

from chanlab.errors import ChanlabError, InputError, NotFoundError, TooLargeError
from chanlab.radio import load_scenario
from chanlab.radio.scenario_file import parse_scenario, preset_names

TEXT = """\
description: Büro
grid: {subcarriers: 48, scs_khz: 30}
antennas: 2
pilots:
  symbols: [2, 11]
channel:
  model: tdl
  profiles: [TDL-A, TDL-C300]
  delay_spread_ns: 100
  speed_kmh: {min: 3, max: 120}
  carrier_ghz: 3.5
  antenna_correlation: high
snr_db: [-5, 10]
trajectories: 1000
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path)

    return read


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new)


def test_a_file_gives_its_values_and_its_name(read):
    scenario = read(TEXT)
    assert (scenario.name, scenario.description, scenario.snr_db) == ("mine", "Büro", (-5, 10))
    assert scenario.trajectory_shape == (1, 2, 14, 48)
    assert scenario.channel.antenna_correlation.choices == (0.9,)
    assert scenario.channel.doppler_range_hz == pytest.approx((9.729, 389.16), rel=1e-4)
    assert scenario.channel.delay_spread_range_ns == pytest.approx((100, 300), rel=0.01)


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_survives_json_and_yaml(read, name):
    scenario = load_scenario(name.upper())
    assert parse_scenario(json.loads(scenario.model_dump_json())) == scenario
    assert read(yaml.safe_dump(scenario.model_dump(mode="json"))) == scenario


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_any_way_of_saving_gives_the_same_scenario(read, encoding, mark, newline):
    assert read((mark + TEXT.replace("\n", newline)).encode(encoding)) == read(TEXT)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("100\n", "1e2\n"),
        ("100\n", "0100\n"),
        ("3.5", "35E-1"),
        ("3.5", "'3.5'"),
        ("1000", "1e3"),
        ("-5", "\N{MINUS SIGN}5"),
        ("TDL-A", "tdl-a"),
        ("model: tdl", "Model: TDL"),
        ("  model: tdl\n", ""),
        ("snr_db", "SNR_dB"),
        ("high", "High"),
        ("description", "---\n# a comment\ndescription"),
        ("1000\n", "1000\n---\n"),
    ],
)
def test_any_way_of_writing_gives_the_same_scenario(read, old, new):
    assert read(edited(old, new)) == read(TEXT)


def test_unused_subcarriers_may_be_ranges(read):
    grid = read(edited("scs_khz: 30", "unused_subcarriers: [11, 2-4]")).grid
    assert grid.unused_subcarriers == (2, 3, 4, 11)


def test_a_file_whose_name_is_no_name_needs_the_key(tmp_path):
    path = tmp_path / "tdl 3.5ghz.yaml"
    path.write_bytes(TEXT.encode())
    with pytest.raises(InputError, match="add a key `name`"):
        load_scenario(path)
    path.write_bytes(f"name: tdl\n{TEXT}".encode())
    assert load_scenario(path).name == "tdl"


def test_a_whole_grid_is_not_taken_for_the_pilots_of_a_wider_band():
    demo = load_scenario("demo")
    with pytest.raises(InputError, match=r"\(batch, slot, 2, 2, 16\), or .* dmrs"):
        demo.layout_for((1, 1, 2, 14, 48))
    with pytest.raises(InputError, match=r"expected \(batch, slot, 2, 2, 16\)"):
        demo.layout_for((1, 1, 3, 2, 48))


def test_text_stays_text(read):
    scenario = read(edited("Büro", "no\nname: 007"))
    assert (scenario.name, scenario.description) == ("007", "no")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100\n", "1e-7\n", "channel.delay_spread_ns: 1e-07 .* nanoseconds.* written 100"),
        ("100\n", "{min: 1e-8, max: 3e-7}\n", "nanoseconds"),
        ("100\n", "40000\n", "40000 ns is beyond the symbol length, 33333 ns at 30 kHz"),
        ("100\n", "-1\n", "-1 ns is negative"),
        ("100\n", "100 ns\n", "channel.delay_spread_ns.*number.*100 ns"),
        ("100\n", "1:30\n", "number"),
        ("100\n", "1e999\n", "finite"),
        ("3.5", "3.5e9", "channel.carrier_ghz: 3.5e.09 .* the unit is GHz"),
        ("scs_khz: 30", "scs_khz: 30000", "grid.scs_khz.*the unit is kHz"),
        ("[-5, 10]", "0:5:20", r"write a list as \[0, 10, 20\]"),
        ("scs_khz: 30", "unused_subcarriers: [11-2]", "'11-2' is not an index or a range"),
        ("3.5", "3,5", "number.*3,5"),
        ("120", "1e5", "beyond the subcarrier spacing"),
        ("min: 3", "min: -3", "-3 km/h is negative"),
        ("min: 3", "min: 300", "a <= b"),
        ("delay_spread_ns", "delay_sprad_ns", "did you mean 'delay_spread_ns'"),
        ("delay_spread_ns", "delay_spread", "did you mean 'delay_spread_ns'"),
        ("snr_db", "snr", "did you mean 'snr_db'"),
        ("model: tdl", "model: tld", "unknown model 'tld'"),
        ("TDL-A,", "TDL-F,", "channel.profiles.0: unknown profile 'TDL-F'; choose from TDL-A"),
        ("TDL-A, ", "", "scales only TDL-A to TDL-E"),
        ("TDL-C300", "{delays_ns: [0, 9], powers_db: 0}", "one power for each delay"),
        ("TDL-C300", "{delays_ns: [0, 1e-6], powers_db: [0, 0]}", "nanoseconds"),
        ("TDL-C300", "{delays_ns: [0, 5e4], powers_db: [0, -90]}", "beyond the symbol length"),
        ("  delay_spread_ns: 100\n", "", "TDL-A needs delay_spread_ns"),
        ("  carrier_ghz: 3.5\n", "", "needs carrier_ghz"),
        ("  carrier_ghz", "  doppler_hz: 5\n  carrier_ghz", "either doppler_hz"),
        ("high", "1.5", "between 0 and 1"),
        ("high", "hihg", "did you mean 'high'"),
        ("[2, 11]", "[2, 14]", "indices start at 0"),
        ("antennas: 2", "antennas: 300", "limit of 256"),
        ("antennas: 2", "antennas: yes", "integer"),
        ("antennas: 2", "antennas: 2\nAntennas: 4", "line 4: the key 'antennas' is given twice"),
        ("scs_khz: 30", "scs_khz: 30, scs_khz: 15", "given twice"),
        ("  symbols", "\tsymbols", "line 5 .* not with tabs"),
        ("description: ", "description:\N{NO-BREAK SPACE}", "no-break spaces"),
        ("description", "```yaml\ndescription", "remove the ``` lines"),
        ("antennas: 2", "antennas: &a 2\nseed: *a", "alias"),
        ("antennas: 2", "antennas: !!python/name:len", "tag"),
        ("snr_db", "---\nsnr_db", "several documents"),
        ("[-5, 10]", "[-5, 10", "not valid YAML"),
        (TEXT, "", "expected keys"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(InputError, match=f"mine.yaml: .*{message}"):
        read(edited(old, new))


def test_a_legacy_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 1 .* save the file as UTF-8"):
        read(TEXT.encode("cp1252"))


@pytest.mark.parametrize(
    "content", ["#" * 2**20 + "\n", "a: " + "[" * 21 + "]" * 21], ids=["size", "depth"]
)
def test_the_limits_are_named(read, content):
    with pytest.raises(TooLargeError, match=r"1 MiB|20 levels"):
        read(content)


def test_a_missing_preset_or_file_is_named(tmp_path):
    with pytest.raises(NotFoundError, match="did you mean 'demo'"):
        load_scenario("deom")
    with pytest.raises(InputError, match=r"cannot read .*none\.yaml"):
        load_scenario(tmp_path / "none.yaml")


def test_a_comb_of_8_on_612_subcarriers(read):
    text = edited("symbols: [2, 11]", "period: 8\n  offsets: 0").replace("48", "612")
    scenario = read(text)
    assert scenario.layout().pilot_subcarriers[0] == tuple(range(0, 612, 8))
    assert scenario.layout_for((1, 1, 2, 2, 77)) == scenario.layout()


def test_a_damaged_file_is_read_or_refused_and_nothing_else(read):
    rng = random.Random(0)
    pieces = [*"[]{}:,-?&*!|>'\"#%\n\t\0 09e.", "null", "1e400", "9" * 5000, "\\ud800", "\x85"]
    values = ["[]", "{}", "[[1]]", "~", "-1", "0", "1e30", "nan", "x", "{min: 1}", "[{}]", "cdl"]
    outcomes = set()
    for _ in range(1500):
        lines = TEXT.splitlines(keepends=True)
        row = rng.randrange(len(lines))
        if rng.random() < 0.5:
            lines[row] = f"{lines[row].split(':')[0]}: {rng.choice(values)}\n"
        content = bytearray("".join(lines).encode(rng.choice(["utf-8"] * 5 + ["utf-16"])))
        for _ in range(rng.randrange(3)):
            start = rng.randrange(len(content))
            piece = rng.choice([rng.choice(pieces).encode(), rng.randbytes(1), b""])
            content[start : start + rng.randrange(4)] = piece
        try:
            read(bytes(content))
            outcomes.add("read")
        except ChanlabError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
