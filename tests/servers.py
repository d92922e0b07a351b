"""Real servers on loopback that a test, or the soak, can stop and start again."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from chanlab.platform.services import LOOPBACK, free_port
from tests.machine import require, run


class Postgres:
    def __init__(self, folder):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        self.programs = require(found, "PostgreSQL's server")[-1]
        self.folder = folder
        self.port = free_port()
        self.user = "postgres" if os.geteuid() == 0 else None  # the server refuses to be root
        if self.user:
            shutil.chown(folder, self.user)
        self._run("initdb", "--no-sync", "--encoding=UTF8", "--username=chanlab", "--auth=trust")

    def url(self, database):
        return f"postgresql://chanlab@{LOOPBACK}:{self.port}/{database}"

    def create(self, database):
        self.query("postgres", f"CREATE DATABASE {database}")
        return self.url(database)

    def query(self, database, text):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(text)
            return cursor.fetchall() if cursor.description else None

    def start(self):
        options = f"-h {LOOPBACK} -p {self.port} -k {self.folder} -c fsync=off"
        self._run("pg_ctl", "--log", self.folder / "log", "--options", options, "--wait", "start")

    def stop(self, mode="fast"):
        """The mode `immediate` is a crash."""
        self._run("pg_ctl", "--mode", mode, "--wait", "stop")

    def is_running(self):
        return (self.folder / "data" / "postmaster.pid").exists()

    def _run(self, program, *words):
        command = [self.programs / program, "--pgdata", self.folder / "data", *words]
        run(command, user=self.user, cwd=self.folder)


@contextmanager
def postgres_server():
    # Not below pytest's folder, which the server's user may not enter.
    with tempfile.TemporaryDirectory(prefix="pg-", dir="/tmp") as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            if server.is_running():
                server.stop("immediate")


class RayNodes:
    """A Ray head with no CPUs, whose workers come and go. `tests.ray_nodes` runs them."""

    def __init__(self, process, settings):
        self.process = process
        self.settings = settings | {"CHANLAB_RAY_ADDRESS": self._answer()}  # for a driver

    def add(self):
        """A node with one CPU."""
        self._ask("add")

    def add_without_memory(self):
        """A node whose memory monitor finds every task too large."""
        self._ask("add-without-memory")

    def remove(self):
        """The node that was added last."""
        self._ask("remove")

    def demand(self):
        """How many tasks an autoscaler would see waiting."""
        return int(self._ask("demand"))

    def _ask(self, word):
        print(word, file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self):
        for line in self.process.stdout:
            if line.startswith("answer "):
                return line.split()[1]
        raise AssertionError("Ray's nodes have stopped")


@contextmanager
def ray_nodes():
    with tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True) as home:
        # With this file Ray asks no cloud's metadata address.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        settings = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.urandom(16).hex()}
        own = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # which keeps it on loopback
        }
        with subprocess.Popen(
            [sys.executable, "-m", "tests.ray_nodes"],
            env=os.environ | settings | own,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield RayNodes(process, settings)
            finally:
                process.communicate(timeout=120)
