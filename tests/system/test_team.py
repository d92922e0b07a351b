"""Team mode: the commands, settings and health checks of docker/compose.yaml, on two hosts."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import yaml

from tests.hosts import two_hosts
from tests.machine import ROOT, eventually, require
from tests.tiny import tiny_file

SECRETS = {"POSTGRES_PASSWORD": "p@ss/word", "RAY_AUTH_TOKEN": "a" * 32, "CHANLAB_API_TOKEN": "b"}


def compose_services():
    def value(found):
        return "$" if found[0] == "$$" else SECRETS.get(found[1]) or found[2]

    text = (ROOT / "docker" / "compose.yaml").read_text()
    return yaml.safe_load(re.sub(r"\$\$|\$\{(\w+):(?:\?[^}]*|-([^}]*))\}", value, text))["services"]


def start_postgres(host):
    """What the official image does on its first start."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    programs = require(found, "PostgreSQL's server")[-1]
    (host.folder / "password").write_text(SECRETS["POSTGRES_PASSWORD"])
    host.run("install", "-d", "-o", "postgres", "/srv/postgres")
    own = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
    login = ["--username=chanlab", "--pwfile=/srv/password", "--auth=scram-sha-256"]
    host.run(*own, programs / "initdb", "--no-sync", "--encoding=UTF8", *login, "/srv/postgres")
    with (host.folder / "postgres" / "pg_hba.conf").open("a") as rules:
        rules.write("host all all 10.77.0.0/24 scram-sha-256\n")
    control = [programs / "pg_ctl", "-D", "/srv/postgres", "-l", "/srv/postgres/log"]
    host.run(*own, *control, "-o", "-h '*' -k /srv/postgres -c fsync=off", "--wait", "start")
    psql = [programs / "psql", "--host=postgres", "--username=chanlab", "postgres"]
    password = {"PGPASSWORD": SECRETS["POSTGRES_PASSWORD"]}
    host.run(*psql, "--file", ROOT / "docker" / "databases.sql", environment=password)


def start(host, service, name):
    log = host.folder / f"{name}.log"
    with log.open("w") as output:
        command = host.command(service["command"], service["environment"])
        process = subprocess.Popen(command, stdout=output, stderr=output, stdin=subprocess.DEVNULL)

    def healthy():
        assert process.poll() is None, log.read_text()
        return host.succeeds(f"sleep 0.5; {service['healthcheck']['test']}")

    return healthy


def test_a_submitted_sweep_runs_on_both_hosts_and_its_champion_is_served(tmp_path):
    services = compose_services()
    with two_hosts(tmp_path) as (head, worker):
        start_postgres(head)
        assert head.succeeds(services["postgres"]["healthcheck"]["test"])
        for stage in ({"mlflow": head, "ray-head": head}, {"ray-worker": worker, "api": head}):
            for healthy in [start(host, services[name], name) for name, host in stage.items()]:
                eventually(healthy, 300)

        # The file travels with the job, as it does from a user's laptop.
        (head.folder / "job").mkdir()
        tiny_file(head.folder / "job")
        submit = "ray job submit --address http://127.0.0.1:8265 --working-dir /srv/job"
        job = "chanlab sweep tiny.yaml --families lmmse --trials 10"
        token = {"RAY_AUTH_TOKEN": SECRETS["RAY_AUTH_TOKEN"], "RAY_USAGE_STATS_ENABLED": "0"}
        assert "Champion" in head.run(*shlex.split(f"{submit} -- {job}"), environment=token)

        def get(url, *options):
            return json.loads(worker.run("curl", "-fsS", *options, url))

        bearer = ["--header", f"Authorization: Bearer {SECRETS['CHANLAB_API_TOKEN']}"]
        best = get("http://api:8000/models/best?scenario=tiny", *bearer)
        body = json.dumps([[[[[[1, 0]] * 8] * 2] * 2]])
        answer = get("http://api:8000/estimate?scenario=tiny", *bearer, "--data", body)
        assert answer["model"]["version"] == best["version"]
        assert get("http://api:8000/datasets", *bearer)[0]["digest"] == best["dataset_digest"]
        assert not worker.succeeds("curl -fsS http://api:8000/models")

        search = json.dumps({"experiment_ids": ["1"], "filter": "tags.`chanlab.kind` = 'trial'"})
        runs = get("http://mlflow:5000/api/2.0/mlflow/runs/search", "--json", search)["runs"]
        assert [run["info"]["status"] for run in runs] == ["FINISHED"] * 10
        tags = [tag for run in runs for tag in run["data"]["tags"]]
        assert {tag["value"] for tag in tags if tag["key"] == "chanlab.host"} == {"head", "worker"}

        # The lock is the database's, so it also holds against a driver on another host.
        settings = services["ray-head"]["environment"]
        hold = (
            "import sys; from chanlab.platform.locks import *\n"
            "with shared_lock(Workspace(), 'sweep-tiny'): print(flush=True); sys.stdin.read()"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(head.command(["python", "-c", hold], settings), **pipes) as holder:
            holder.stdout.readline()
            second = worker.command(["chanlab", "sweep", "tiny", "--families=ls"], settings)
            assert "another sweep" in subprocess.run(second, capture_output=True, text=True).stderr

    assert (worker.folder / "workspace" / "datasets" / "tiny" / "1").is_dir()
    assert not list(tmp_path.glob("*/workspace/*.db"))
