"""PostgreSQL goes away while chanlab works."""

import signal
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import optuna
import pytest

from chanlab.errors import ChanlabError
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.catalog import Catalog
from chanlab.platform.datasets import Datasets
from chanlab.platform.interrupts import uninterrupted
from chanlab.platform.locks import LockLostError, shared_lock
from chanlab.platform.outages import OutageError, patience
from chanlab.platform.studies import Study, open_storage
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace
from tests.machine import eventually
from tests.servers import postgres_server
from tests.tiny import Shrunk, steps_taken, tiny_file

HOLDERS = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted"
WAITERS = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"


@pytest.fixture(scope="module")
def server():
    with postgres_server() as running:
        yield running


@pytest.fixture
def team(server, workspace):
    """A workspace whose studies and locks are in PostgreSQL."""
    yield Workspace(optuna_url=server.create(f"optuna_{uuid.uuid4().hex}"))
    if not server.is_running():
        server.start()


@pytest.fixture
def standing_sweep(cluster, team, tmp_path, monkeypatch):
    """A sweep in another thread, whose first trial stands still until the file `go` exists."""
    monkeypatch.setattr("chanlab.pipelines.sweep.options.BASELINES", ())
    notes = team.home / "steps.txt"
    options = SweepOptions(("tests.tiny:Waits",), trials=2, trial_seconds=0.6)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(sweep, team, tiny_file(tmp_path), options)
        try:
            eventually(lambda: running.done() or (notes.exists() and " 54\n" in notes.read_text()))
            assert not running.done(), running.result()
            yield running
        finally:
            (team.home / "go").touch()


def stored_trials(team, name):
    return optuna.load_study(study_name=name, storage=team.database_url("optuna")).trials


def test_a_restart_during_a_trial_is_waited_out(server, team, standing_sweep, caplog):
    server.stop()
    eventually(lambda: "PostgreSQL does not answer" in caplog.text)
    server.start()
    eventually(lambda: server.query("postgres", HOLDERS))
    with pytest.raises(ChanlabError, match="busy"), shared_lock(team, "sweep-tiny", "busy"):
        pass

    server.stop("immediate")
    (team.home / "go").touch()
    eventually(lambda: steps_taken(team)[-1][1] == 60)  # the trial ends while the server is away
    server.start()
    assert standing_sweep.result(120).champion
    assert [trial.state.name for trial in stored_trials(team, "tiny@1/waits")] == ["COMPLETE"] * 2
    assert len(set(steps_taken(team))) == len(steps_taken(team)) == 120
    assert [run.info.status for run in Tracker(team).runs("tiny", "trial")] == ["FINISHED"] * 2
    assert caplog.text.count("PostgreSQL does not answer") <= 2


def test_a_sweep_whose_lock_another_has_taken_ends_and_writes_no_more(server, team, standing_sweep):
    def end_the_holders_connection():
        eventually(lambda: server.query("postgres", WAITERS))
        server.query("postgres", f"SELECT pg_terminate_backend(pid) FROM ({HOLDERS}) AS holders")

    threading.Thread(target=end_the_holders_connection).start()
    with shared_lock(team, "sweep-tiny"), pytest.raises(LockLostError, match="another command"):
        standing_sweep.result(120)
    assert {run.info.status for run in Tracker(team).runs("tiny", "trial")} == {"RUNNING"}
    assert {trial.state.name for trial in stored_trials(team, "tiny@1/waits")} == {"RUNNING"}


@pytest.mark.parametrize("lost", ["create_new_trial", "set_trial_state_values"])
def test_a_write_whose_answer_is_lost_is_not_made_twice(server, team, swept, monkeypatch, lost):
    storage = open_storage(team)
    study = Study(storage, Datasets(swept).find("tiny"), Shrunk, 0)
    write = getattr(storage, lost)

    def write_and_lose_the_connection(*arguments, **options):
        monkeypatch.setattr(storage, lost, write)
        write(*arguments, **options)
        server.query("postgres", "SELECT pg_terminate_backend(pg_backend_pid())")

    monkeypatch.setattr(storage, lost, write_and_lose_the_connection)
    with patience(60):
        trial = study.ask("sweep")
        trial.state = "stopped"
        study.tell(trial)
    assert [trial.state.name for trial in stored_trials(team, "tiny@1/shrunk")] == ["PRUNED"]


def test_the_catalog_waits_up_to_the_limit_and_until_ctrl_c(server, team, swept, monkeypatch):
    catalog = Catalog(Workspace(catalog_url=server.create("catalog")))
    version = replace(Datasets(swept).find("tiny"), version=7)
    server.stop()
    with pytest.raises(ChanlabError, match="cannot use the catalog"):
        catalog.versions()

    monkeypatch.setenv("CHANLAB_OUTAGE_SECONDS", "0.3")
    with patience(), pytest.raises(OutageError, match=r"longer than 0\.3 s"):
        catalog.versions()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt), patience(3600), uninterrupted():
        catalog.versions()
    signal.signal(signal.SIGINT, before)

    starting = threading.Timer(0.3, server.start)
    starting.start()
    with patience(60):
        catalog.add(version)
    starting.join()
    catalog.add(version)
    assert catalog.versions() == [version]
