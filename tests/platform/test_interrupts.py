import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from chanlab.platform.interrupts import uninterrupted

IN_A_FINALISER = """
import signal, time
from chanlab.platform.interrupts import interrupt_on_signals

class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

interrupt_on_signals()
try:
    Doomed()
    time.sleep(20)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_signal_that_arrives_in_a_finaliser_still_interrupts():
    done = subprocess.run([sys.executable, "-c", IN_A_FINALISER], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("interrupted\n", "")


def press(times, survived):
    with uninterrupted():
        for _ in range(times):
            signal.raise_signal(signal.SIGINT)
            survived.append(True)


@pytest.mark.parametrize("times", [1, 2])
def test_the_first_ctrl_c_waits_for_the_block_and_the_second_does_not(times):
    survived = []
    with pytest.raises(KeyboardInterrupt):
        press(times, survived)
    assert survived == [True]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_block_may_run_outside_the_main_thread():
    with ThreadPoolExecutor() as threads:
        assert threads.submit(press, 0, []).exception() is None
