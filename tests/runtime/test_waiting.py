"""Long waits: they show progress, Ctrl-C ends them, and the cache shortens the next."""

import io
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import inarjax as ij
from inarjax.estimation import batch
from inarjax.example import HORSE_KICKS
from inarjax.runtime import cache, programs, progress, schedule

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


def shown(monkeypatch, seconds, **options):
    """What a fit writes to a terminal, if it lasts until something is written or for `seconds`."""
    terminal, fit_block = Terminal(), batch._fit_block
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(
        batch, "_fit_block", lambda *a: (terminal.written.wait(seconds), fit_block(*a))[1]
    )
    ij.fit([1, 0, 2, 3, 1], **options)
    return terminal.getvalue()


def test_a_wait_is_shown_and_then_wiped(monkeypatch):
    text = shown(monkeypatch, 30)
    assert text.startswith("\rFitting ")
    assert text.endswith(" \r")


def test_that_can_be_switched_off(monkeypatch):
    assert shown(monkeypatch, 0.1, progress=False) == ""
    monkeypatch.setenv("INARJAX_PROGRESS", "off")
    assert shown(monkeypatch, 0.1) == ""


INTERRUPTED = """
import os, signal, sys, threading, numpy as np, inarjax as ij
from inarjax.optimize import search
from inarjax.example import HORSE_KICKS
from inarjax.runtime import schedule
signal.signal(signal.SIGINT, signal.default_int_handler)
schedule._cores, iterate, heard, late = (lambda: 2), search.iterate, threading.Event(), []
def watched(*arguments):
    if heard.is_set():
        late.append(1)
    elif not late and threading.current_thread().name.endswith("_1"):
        os.kill(os.getpid(), signal.SIGINT)
        heard.wait()
    return iterate(*arguments)
search.iterate = watched
try:
    ij.fit(np.random.default_rng(0).poisson(3, (4000, 30)), "auto")
except KeyboardInterrupt:
    heard.set()
    for thread in threading.enumerate():
        if thread.name.startswith("inarjax"):
            thread.join()
    print(len(late))
"""


def test_after_ctrl_c_no_thread_starts_another_newton_step():
    environment = os.environ | {"INARJAX_COMPILE": "never"}
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED], env=environment, capture_output=True, check=True
    )
    assert int(done.stdout) <= 1


@pytest.mark.parametrize("options", [{"preset": "forecast"}, {"level": 1}, {}], ids=str)
def test_a_forecast_listens_for_ctrl_c_in_every_period(options):
    """No thread may go through a long horizon without looking whether the caller still waits."""

    class Counted:
        looks = 0

        def is_set(self):
            self.looks += 1

    fit = ij.fit(np.random.default_rng(0).poisson(5, (4, 40)), season=5, **options)
    laws, caller = fit.forecast(300)._predictive.take(np.arange(4)), Counted()
    with schedule.working_on(None, abandoned=caller):
        list(laws._laws(np.arange(4), total=False))
    assert caller.looks >= (900 if "preset" in options else 300)


def test_ctrl_c_in_the_midst_of_the_command_leaves_no_traceback_and_no_file(tmp_path):
    code = """
import signal, sys, time, inarjax.cli, inarjax.optimize.search as search
signal.signal(signal.SIGINT, signal.default_int_handler)
search.iterate = lambda *_: (print("searching", flush=True), time.sleep(600))
sys.argv[1:] = ["fit", sys.argv[1], "--no-cache", "-o", sys.argv[2]]
inarjax.cli.main()
"""
    line = [sys.executable, "-c", code, HORSE_KICKS, tmp_path / "fits.csv"]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline() == "searching\n"
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [])


TRACES = []


def scaled(factor, values):
    TRACES.append(factor)
    return factor * values


def test_a_stored_program_is_not_traced_again_unless_it_is_damaged_foreign_or_stale(
    tmp_path, monkeypatch
):
    def in_a_new_process(factor=2):
        monkeypatch.setattr(programs, "_programs", {})
        TRACES.clear()
        result = programs.Program(scaled, (factor,), storable=True)(np.arange(3, dtype=np.int32))
        assert result.tolist() == [0, factor, 2 * factor]
        return len(TRACES)

    tmp_path.chmod(0o700)
    monkeypatch.setattr(cache, "_enabled", [tmp_path])
    assert (in_a_new_process(), in_a_new_process()) == (1, 0)
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    in_a_new_process(3)
    (other,) = set(tmp_path.iterdir()) - {entry}
    for content in (b"", whole[:-9], whole[:-1] + b"!", other.read_bytes()):
        entry.write_bytes(content)
        assert (in_a_new_process(), in_a_new_process()) == (1, 0)
    monkeypatch.setattr(cache, "_surroundings", lambda: "another version")
    assert in_a_new_process() == 1
