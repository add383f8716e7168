"""What only a process of its own shows: its streams, terminals, signals and other rank counts."""

import fcntl
import json
import os
import pty
import re
import signal
import struct
import subprocess
import sys
import termios
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

from fenics_robust_ocp import cli

COMMAND = ["-m", "fenics_robust_ocp"]
SLOW = ["--cells", "16", "--field", "lognormal", "--sigma2", "1.5", "--beta", "1e-6", "--samples"]
PATIENCE = 120


@contextmanager
def started(*words, ranks=1, **streams):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = list(map(str, [*launcher, sys.executable, *words]))
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, text=True, **pipes | streams) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
                process.kill()


def finished(*words, ranks=1):
    with started(*words, ranks=ranks) as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, err
    return out, err


def wait_for(process, text):
    assert any(text in line for line in process.stderr), f"it ended without saying {text!r}"


def test_petsc_prints_nothing_among_the_json():
    words = "--cells 6 --gauss 2 --json -ksp_monitor -ksp_view -log_view"
    out, err = finished(*COMMAND, *words.split())
    assert json.loads(out)["samples"] == 16
    assert all(text in err for text in ("KSP Residual norm", "KSP Object", "ROCPSweep"))


def test_a_reader_that_leaves_early_is_no_crash():
    with started(*COMMAND, "--help") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


LOAD = """
import sys, numpy as np, fenics_robust_ocp as rocp
from mpi4py import MPI
expected = np.load(sys.argv[2])
for comm in (None, MPI.COMM_WORLD):
    saved = rocp.load(sys.argv[1], comm)
    assert np.array_equal(saved.losses, expected["losses"])
    for name in ("control", "state_mean", "state_std"):
        function = getattr(saved, name)
        i, j, _ = np.rint(6 * function.function_space.tabulate_dof_coordinates().T).astype(int)
        assert len(i) and np.array_equal(function.x.array, expected[name][i, j])
"""
SAVE = """
import sys, numpy as np, fenics_robust_ocp as rocp
from fenics_robust_ocp.cli import arguments, case
solution = rocp.solve(case.build_case(arguments.parse(["--cells", "6", "--gauss", "2"]))[0])
solution.save(sys.argv[1])
arrays = {name: np.zeros((7, 7)) for name in ("control", "state_mean", "state_std")}
for name, array in arrays.items():
    function = getattr(solution, name)
    i, j, _ = np.rint(6 * function.function_space.tabulate_dof_coordinates().T).astype(int)
    array[i, j] = function.x.array
if solution.comm.rank == 1:
    np.savez(sys.argv[2], losses=solution.losses, **arrays)
"""


def test_saved_on_two_ranks_loads_exactly_on_one_and_three(tmp_path, monkeypatch):
    paths = [str(tmp_path / "result"), str(tmp_path / "expected.npz")]
    finished("-c", SAVE, *paths, ranks=2)
    finished("-m", "mpi4py", "-c", LOAD, *paths, ranks=3)
    monkeypatch.setattr(sys, "argv", ["load", *paths])
    exec(LOAD, {})


def history_in(checkpoint):
    with np.load(checkpoint) as file:
        return file["history"].tolist()


@pytest.mark.parametrize(("method", "samples"), [("reduced", 1000), ("lrc", 24)])
def test_a_killed_run_resumes_to_the_same_answer(solved, refused, tmp_path, method, samples):
    words = [*SLOW, samples, "--method", method, "--rtol", 1e-9, "--max-it", 500]
    checkpoint = ["--checkpoint", tmp_path / "run"]
    with started(*COMMAND, *words, *checkpoint, "-v") as process:
        wait_for(process, "iteration 5,")
        process.kill()
        assert process.wait() == -signal.SIGKILL
    before = history_in(tmp_path / "run")
    assert len(before) >= 5
    assert before[-1] > 1e-9

    assert "another problem: beta" in refused(*words, *checkpoint, "--beta", 1e-5)
    assert "another problem" in refused(*words, *checkpoint, "--seed", 1)
    resumed = solved(*words, *checkpoint)
    whole = solved(*words)
    after = history_in(tmp_path / "run")
    assert after[: len(before) - 1] == before[:-1]
    assert after[len(before) - 1] < 0.9 * after[0]  # not a fresh start
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-10)
    assert resumed["control_norm"] == pytest.approx(whole["control_norm"], rel=1e-7)


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_ends_all_ranks(ranks):
    words = [*SLOW, 2000, "--method", "tilde", "--max-it", 10_000, "-v"]
    # A shell's background job ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with started(*COMMAND, *words, ranks=ranks) as process:
        signal.signal(signal.SIGINT, previous)
        wait_for(process, "iteration 1,")
        family = psutil.Process(process.pid).children(recursive=True)
        # To a rank, since Open MPI's launcher would end the job itself, with a status of its own.
        *_, last = filter(is_a_rank, [psutil.Process(process.pid), *family])
        last.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=20)
        assert (process.returncode, out) == (130, "")
        if ranks == 1:
            assert err.endswith("robust-ocp: interrupted\n")
        else:
            assert re.search(r"MPI_Abort\(MPI_COMM_WORLD, 130\)|Errorcode: 130\n", err), err
        assert "Traceback" not in err
        assert "samples, 00:" not in err  # no bar in a pipe, also through mpirun
        deadline = time.monotonic() + 10
        while any(map(is_at_work, family)):
            assert time.monotonic() < deadline
            time.sleep(0.05)


def is_a_rank(process):
    return process.cmdline()[1:3] == COMMAND


def is_at_work(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def on_a_terminal(*words, ranks):
    """Run the command with a terminal for standard error; return its output and what was drawn."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 70, 0, 0))
    with (
        started(*COMMAND, *words, ranks=ranks, stderr=theirs) as process,
        open(ours, "rb", 0) as terminal,
    ):
        os.close(theirs)
        drawn = b""
        with suppress(OSError):  # how a terminal ends
            while chunk := terminal.read(4096):
                drawn += chunk
        return process.stdout.read(), drawn.decode()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_bar_is_drawn_on_a_terminal_and_then_wiped(ranks):
    out, drawn = on_a_terminal(*SLOW, 3000 * ranks, ranks=ranks)
    assert out.startswith("objective")
    frames = [frame for frame in drawn.split("\r") if frame]
    assert any(
        re.match(r"iteration \d+, error .*, objective .*\d+/3000", frame) for frame in frames
    )
    assert all(len(frame) <= 70 and "\n" not in frame for frame in frames)
    assert frames[-1].isspace()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_json_stands_alone_beside_a_bar_and_a_log(ranks):
    out, drawn = on_a_terminal("--cells", 6, "--gauss", 2, "--json", "-v", ranks=ranks)
    assert out.startswith("{")
    assert json.loads(out)["samples"] == 16
    assert "\rset-up" in drawn
    assert re.search(r"\r[^\r]*iteration 1,[^\r]*\r\n", drawn)


def test_nothing_is_drawn_elsewhere(capfd):
    assert cli.main(["--cells", "4", "--gauss", "2"]) == 0
    assert not capfd.readouterr().err


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post2", "0.12.0.dev0", "0.110.0"])
def test_another_dolfinx_is_refused_before_anything_uses_it(tmp_path, version):
    (tmp_path / "dolfinx.py").write_text(f"__version__ = {version!r}")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import fenics_robust_ocp"
    with started("-c", code) as process:
        err = process.communicate(timeout=PATIENCE)[1]
    assert err.count("Traceback") == 1
    assert re.match(
        f"ImportError: .*needs DOLFINx 0.11.*found DOLFINx {version}", err.splitlines()[-1]
    )
