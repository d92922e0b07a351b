"""The demo from a wheel outside the checkout, watched for contact with other hosts."""

import ipaddress
import os
import re
import shutil
import sys

from tests.machine import ROOT, processes_with, require, run


def test_the_demo_runs_from_a_wheel_and_keeps_to_itself(tmp_path):
    require(shutil.which("strace"), "strace")
    source, site, home = tmp_path / "source", tmp_path / "site", tmp_path / "home"
    shutil.copytree(ROOT / "chanlab", source / "chanlab", ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source])
    run([*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")])
    assert list(site.glob("chanlab/estimators/kernel/c/libchanlab.*"))
    home.mkdir()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": str(home), "MARK": str(tmp_path)}
    del environment["CHANLAB_HOME"]
    # As users run it: without the switches that this process has set for itself.
    for name in list(environment):
        if name.startswith(("RAY_", "MLFLOW_", "DVC_", "DO_NOT_TRACK", "PYTEST", "CI")):
            del environment[name]

    trace = tmp_path / "trace"
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", trace]
    demo = [site / "bin" / "chanlab", "demo", "--time", "10s"]
    output = run([*strace, *demo], cwd=home, env=environment)

    assert re.search(r"POST http://127.0.0.1:\d+/estimate\S+ -> 200", output)
    assert float(re.search(r"NMSE (-[\d.]+) dB", output)[1]) <= -17
    assert re.search(r"The runs in MLflow.*/runs\?workflowType=machine_learning", output)
    assert {path.name for path in home.iterdir()} == {".chanlab", ".cache", ".config"}
    assert {path.name for path in home.glob(".c[ao]*/*")} == {"matplotlib"}
    assert not processes_with("MARK", tmp_path)
    address = r'(?:inet_addr\(|inet_pton\(AF_INET6, )"(?:::ffff:)?([^"]+)"'
    calls = [(line, found[1]) for line in trace.open() if (found := re.search(address, line))]
    assert len(calls) > 10
    assert [line for line, host in calls if not ipaddress.ip_address(host).is_loopback] == []
