"""``./run`` and the rules for tests on several ranks, on copies and without the network."""

import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import dolfinx
import pytest

ROOT = Path(__file__).resolve().parents[1]
# This interpreter is the DOLFINx at hand. MPI's variables would tie the children to our own job.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PMI", "ROBUST_OCP", "PYTEST", "MAMBA_EXE", "CONDA_EXE"))
} | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PIP_NO_INDEX": "1",
}


def start(*command, cwd, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=ENVIRONMENT | variables, text=True, **pipes)


def finish(process):
    try:
        out, err = process.communicate(timeout=180)
    finally:
        process.terminate()
    return process.returncode, out, err


def run(*command, cwd, **variables):
    return finish(start(*command, cwd=cwd, **variables))


def make_checkout(folder):
    """A checkout whose command and benchmarks only print their arguments."""
    for name in ("scripts", "fenics_robust_ocp", "benchmarks", "tests"):
        (folder / name).mkdir(parents=True)
    for name in ("run", "pyproject.toml", "constraints.txt", "environment.yml", "tests/mpi.env"):
        shutil.copy(ROOT / name, folder / name)
    shutil.copy(ROOT / "scripts/prepare_environment.py", folder / "scripts")
    (folder / "fenics_robust_ocp/__init__.py").touch()
    for name in ("fenics_robust_ocp/__main__.py", "benchmarks/run.py"):
        (folder / name).write_text(f"import sys; print({name!r}, sys.argv[1:])")
    return folder


def write_program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return make_checkout(tmp_path_factory.mktemp("a checkout"))


@pytest.fixture(scope="module")
def first_runs(checkout):
    both = [start("./run", "echo", "hello", cwd=checkout) for _ in range(2)]
    return [finish(process) for process in both]


@pytest.fixture
def script(checkout, first_runs):
    return checkout / "run"


def test_two_first_runs_install_once_and_leave_stdout_to_the_command(first_runs):
    assert [result[:2] for result in first_runs] == [(0, "hello\n")] * 2, first_runs
    assert sum("using the DOLFINx of" in err for _, _, err in first_runs) == 1


def test_a_dolfinx_at_hand_is_neither_replaced_nor_shadowed(script, tmp_path):
    code = "from mpi4py import MPI; import dolfinx; print(dolfinx.__file__)"
    assert run(script, "python", "-c", code, cwd=tmp_path)[:2] == (0, f"{dolfinx.__file__}\n")
    assert not (script.parent / ".venv").exists()
    assert not list(script.parent.glob(".venv-extras/**/*.dist-info"))


def test_commands_run_in_the_callers_folder_and_keep_their_status(script, tmp_path):
    result = run(script, script, "sh", "-c", "pwd -P; exit 7", cwd=tmp_path)
    assert result == (7, f"{tmp_path.resolve()}\n", "")


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ("demo", "fenics_robust_ocp/__main__.py ['--out', 'results', '--x', 'a b']\n"),
        ("bench", "benchmarks/run.py ['--x', 'a b']\n"),
    ],
)
def test_jobs_pass_their_arguments_on(script, tmp_path, job, expected):
    assert run(script, job, "--x", "a b", cwd=tmp_path) == (0, expected, "")


def test_an_interrupted_set_up_is_finished(script, tmp_path):
    (stamp,) = script.parent.glob(".venv-extras/*/ready")
    folder = Path((stamp.parent / "pythonpath").read_text().split(os.pathsep)[0])
    stamp.unlink()
    (stamp.parent / "bin/robust-ocp").unlink()
    (folder / "half-1.0.dist-info").mkdir(parents=True)
    assert run(script, "demo", cwd=tmp_path)[0] == 0
    assert not (folder / "half-1.0.dist-info").exists()


def test_a_missing_compiler_is_explained(script, tmp_path):
    assert "found no C compiler" in run(script, "true", cwd=tmp_path, CC="no-such-cc")[2]


@pytest.mark.parametrize(("arguments", "status"), [([], 2), (["dmeo"], 127)])
def test_a_missing_or_unknown_command_gets_the_usage(script, tmp_path, arguments, status):
    code, out, err = run(script, *arguments, cwd=tmp_path)
    assert (code, out) == (status, "")
    assert "Usage:" in err


def test_a_dolfinx_that_the_package_refuses_stops_the_set_up(tmp_path):
    (make_checkout(tmp_path) / "fenics_robust_ocp/__init__.py").write_text("import too_old")
    status, out, err = run("./run", "echo", "hello", cwd=tmp_path)
    assert (status, out) == (1, "")
    assert "too_old" in err
    assert "cannot be used" in err


@pytest.mark.parametrize("failing", [None, "test_0.py", "test_6.py"])
def test_the_checks_run_each_file_once_and_stop_at_a_failure(tmp_path, failing):
    make_checkout(tmp_path)
    names = [f"test_{number}.py" for number in range(7)]
    for name in names:
        (tmp_path / "tests" / name).touch()
    (tmp_path / "mypy.py").touch()
    (tmp_path / "pytest.py").write_text(
        f"import sys; print('ran', *sys.argv[1:]); sys.exit('tests/{failing}' in sys.argv)"
    )
    assert run("./run", "true", cwd=tmp_path)[0] == 0
    (programs,) = tmp_path.glob(".venv-extras/*/bin")
    write_program(programs / "ruff", "")
    write_program(programs / "mpirun", 'echo "ranks $2"')
    status, out, _ = run("./run", "test", cwd=tmp_path)
    ran = " ".join(line for line in out.splitlines() if line.startswith("ran "))
    assert [ran.count(name) for name in names] == [1] * 7
    assert (status == 0) == (failing is None) == out.endswith("ranks 2\nranks 3\nranks 4\n")


# Stands in for `conda create`. The environment that it makes is this interpreter's.
CONDA = f"""
[ "$1" = --version ] && exit
echo "$*" >>"$HOME/calls"
while [ "$1" != --prefix ]; do shift; done
[ -e "$2" ] && exit 1
mkdir -p "$2/bin" "$2/etc/conda/activate.d"
printf '#!/bin/sh\\nexec "%s" "$@"\\n' '{sys.executable}' >"$2/bin/python"
chmod +x "$2/bin/python"
ln -s python "$2/bin/python3"
echo 'echo chatter $UNSET; export CC=sh ACTIVE=yes' >"$2/etc/conda/activate.d/compiler.sh"
while [ -e "$HOME/slow" ]; do sleep 0.05; done
"""


class BareMachine:
    """A home and a checkout, and a PATH with neither Python nor conda."""

    def __init__(self, home):
        self.home, self.programs = home, home / "bin"
        self.checkout = make_checkout(home / "a checkout")
        self.programs.mkdir()
        needed = (
            "bash sh cat chmod cksum cut dirname flock ln mkdir readlink rm sed sleep true xargs"
        )
        for name in filter(shutil.which, needed.split()):
            (self.programs / name).symlink_to(shutil.which(name))

    def start(self, *command, **variables):
        bare = {"HOME": str(self.home), "PATH": str(self.programs), "XDG_DATA_HOME": "", "CC": ""}
        return start("./run", *command, cwd=self.checkout, **bare | variables)

    def run(self, *command, **variables):
        return finish(self.start(*command, **variables))

    def calls(self):
        record = self.home / "calls"
        return record.read_text().splitlines() if record.exists() else []


@pytest.fixture
def machine(tmp_path):
    return BareMachine(tmp_path)


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda", "MAMBA_EXE", "CONDA_EXE"])
def test_without_a_dolfinx_any_conda_makes_the_environment(machine, name):
    program = machine.home / "off the path" if name.isupper() else machine.programs / name
    write_program(program, CONDA)
    status, out, err = machine.run("sh", "-c", "echo $ACTIVE $CC", **{name: str(program)})
    assert (status, out) == (0, "yes sh\n"), err
    (call,) = machine.calls()
    assert "--override-channels -c conda-forge" in call
    assert {"fenics-dolfinx=0.11", "mpich", "python-gmsh"} < set(call.split())
    assert not {"#", "nodefaults"} & set(call.split())


def test_the_conda_environment_outlasts_a_move_and_keeps_the_users_compiler(machine):
    write_program(machine.programs / "conda", CONDA)
    assert machine.run("true")[0] == 0
    (machine.programs / "conda").unlink()  # as on a compute node
    machine.checkout = machine.checkout.rename(machine.home / "moved")
    assert machine.run("sh", "-c", "echo $CC", CC="sh -mno-avx")[:2] == (0, "sh -mno-avx\n")
    assert machine.run("./run", "demo")[1].startswith("fenics_robust_ocp/__main__.py")
    assert len(machine.calls()) == 1


@pytest.mark.parametrize(("killed", "calls"), [(False, 1), (True, 2)])
def test_a_second_run_waits_for_conda_and_redoes_what_was_cut_short(machine, killed, calls):
    write_program(machine.programs / "micromamba", CONDA)
    (machine.home / "slow").touch()
    first = machine.start("true")
    try:
        while not machine.calls():
            assert first.poll() is None
            time.sleep(0.02)
        if killed:
            first.kill()  # its installer lives on
        second = machine.start("true")
        assert "waiting" in second.stderr.readline()
    finally:
        (machine.home / "slow").unlink()
    assert (finish(first)[0] != 0, finish(second)[0]) == (killed, 0)
    assert len(machine.calls()) == calls


def test_a_conda_that_cannot_work_is_explained(machine):
    write_program(machine.programs / "conda", '[ "$1" = --version ]')
    for data, remedy in (("data", "ROBUST_OCP_WHEEL=1"), ("my data", "without spaces")):
        status, _, err = machine.run("true", XDG_DATA_HOME=str(machine.home / data))
        assert status == 2
        assert remedy in err


@pytest.mark.skipif(platform.machine() != "x86_64", reason="there is no wheel")
def test_the_wheel_comes_last_or_on_request_and_says_whose_it_is(machine):
    write_program(machine.programs / "python3.12", f'exec "{sys.executable}" "$@"')
    without_conda = machine.run("true")
    write_program(machine.programs / "conda", CONDA)
    for status, _, err in (without_conda, machine.run("true", ROBUST_OCP_WHEEL="1")):
        assert "dolfinx-solver-real, a third party's build" in err.splitlines()[0]
        assert status == 1  # pip has no index here
        assert "pip failed" in err
    assert not machine.calls()


@pytest.mark.parametrize(
    ("body", "ranks", "message"),
    [
        ("assert WORLD.rank == 0, 'lonely'; WORLD.Barrier()", "2", "FAILED on rank 1 of 2"),
        ("pytest.skip('lazy')", "2", "may not be skipped"),
        ("pass", "3", "Expected 3 ranks"),
    ],
)
def test_a_run_on_two_ranks_neither_hangs_nor_passes_idly(tmp_path, body, ranks, message):
    for name in ("conftest.py", "mpi.env"):
        shutil.copy(ROOT / "tests" / name, tmp_path)
    (tmp_path / "test_case.py").write_text(
        "import pytest\nfrom mpi4py import MPI\nWORLD = MPI.COMM_WORLD\n"
        f"@pytest.mark.mpi\ndef test_case():\n    {body}\n"
    )
    pytest_command = [sys.executable, "-m", "pytest", "--with-mpi", "--ranks", ranks]
    status, _, err = run("mpirun", "-n", "2", *pytest_command, cwd=tmp_path)
    assert status != 0
    assert message in err
