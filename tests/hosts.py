"""Two test hosts joined by one cable and to nothing else, each with its own name and /srv."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.machine import BIN, ROOT, require, run

NAMES = "127.0.0.1 localhost\n10.77.0.1 head postgres mlflow ray-head api\n10.77.0.2 worker\n"


@dataclass
class Host:
    name: str
    folder: Path  # its /srv
    pid: int

    def command(self, words, environment=None):
        """`words` as run on this host, with no environment but the given one."""
        base = {
            "PATH": f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin",
            "PYTHONPATH": ROOT,
            "HOME": "/srv/home",
            "RAY_TMPDIR": "/srv",
        } | {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
        settings = [f"{name}={value}" for name, value in (base | (environment or {})).items()]
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", "--pid"]
        return [*enter, "env", "-i", "--chdir=/srv/home", *settings, *words]

    def run(self, *words, environment=None):
        return run(self.command(words, environment))

    def succeeds(self, script):
        return not subprocess.run(
            self.command(["sh", "-c", script]), capture_output=True
        ).returncode


@contextmanager
def two_hosts(folder):
    """Whatever runs on a host ends with it, since each has a process namespace of its own."""
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip", "curl")))
    allowed = tools and not subprocess.run(["unshare", "-nump", "-f", "true"]).returncode
    require(allowed, "the right to make namespaces, with iproute2 and curl")
    (folder / "hosts").write_text(NAMES)
    (folder / "datasets").mkdir()
    with ExitStack() as stack:
        head, worker = (_host(stack, folder, name) for name in ("head", "worker"))
        ends = [
            word for host in (head, worker) for word in ("name", "cable", "netns", str(host.pid))
        ]
        run(["ip", "link", "add", *ends[:4], "type", "veth", "peer", *ends[4:]])
        for number, host in enumerate((head, worker), 1):
            host.run("ip", "address", "add", f"10.77.0.{number}/24", "dev", "cable")
            host.run("ip", "link", "set", "cable", "up")
        yield head, worker


def _host(stack, folder, name):
    own = folder / name
    for part in ("home", "datasets"):
        (own / part).mkdir(parents=True)
    own.chmod(0o755)
    (own / "home" / "ray_bootstrap_config.yaml").write_text("{}")  # as in the Dockerfile
    script = (
        f"hostname {name} && ip link set lo up && mount --bind hosts /etc/hosts"
        f" && mount --bind {name} /srv && mount --bind datasets /srv/datasets"
        " && echo ready && read _"
    )
    first = stack.enter_context(
        subprocess.Popen(
            ["unshare", "-nump", "--fork", "--kill-child", "--mount-proc", "bash", "-c", script],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
    )
    assert first.stdout.readline() == b"ready\n"
    return Host(name, own, psutil.Process(first.pid).children()[0].pid)
