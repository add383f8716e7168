"""Memory and threads: containers, other ranks, and sizes as text."""

import os

from mpi4py import MPI

import pytest

import fenics_robust_ocp as rocp
from fenics_robust_ocp.runtime import resources


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Write the files of a control group."""
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "1000\n", "memory.current": "700\n", "memory.stat": "inactive_file 200\n"},
        {
            "own": "0::/job/step\n",
            "job/memory.max": "600",
            "job/memory.current": "100",
            "job/step/memory.max": "max",
        },
        {"memory.max": "9000", "memory.high": "800\n", "memory.current": "300"},
        {
            "own": "4:memory:/a\n",
            "memory/a/memory.limit_in_bytes": "900",
            "memory/a/memory.usage_in_bytes": "400",
        },
    ],
)
def test_memory_respects_the_container(container, files):
    container(files)
    assert 200 <= resources.default_memory(MPI.COMM_SELF) < 500


@pytest.mark.mpi
def test_ranks_on_a_node_share_its_memory_and_cores(container):
    container({"memory.max": "120000", "memory.current": "0"})
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        assert resources.default_memory(comm) * MPI.COMM_WORLD.size == pytest.approx(72000, abs=5)
    cores = len(os.sched_getaffinity(0))
    assert resources.default_threads(MPI.COMM_WORLD) == (cores if MPI.COMM_WORLD.size == 1 else 1)


def test_threads_respect_the_container_and_the_user(container, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert resources.default_threads(MPI.COMM_SELF) == 1
    monkeypatch.delenv("OMP_NUM_THREADS")
    container({"cpu.max": "100000 100000"})
    assert resources.default_threads(MPI.COMM_SELF) == 1


@pytest.mark.mpi
@pytest.mark.parametrize("binding", ["cores", "cores, through a script", "socket", "none", "quota"])
def test_ranks_keep_the_threads_that_their_cores_allow(container, monkeypatch, binding):
    rank, size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    node, socket, four = set(range(12)), set(range(6)), set(range(4 * rank, 4 * rank + 4))
    mine, parents, expected = {
        "cores": (four, node, 4),
        "cores, through a script": (four, four, 4),
        "socket": (socket, node, 6 // size),
        "none": (node, node, min(8, 12 // size)),
        "quota": (four, node, min(4, 6 // size)),
    }[binding]
    monkeypatch.setattr(resources, "_cores", {os.getpid(): mine, os.getppid(): parents}.get)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    if binding == "quota":
        container({"cpu.max": "600000 100000"})
    assert resources.default_threads(MPI.COMM_WORLD) == expected
    if binding in ("cores", "none", "quota"):  # also if each rank solves a problem of its own
        assert resources.default_threads(MPI.COMM_SELF) == expected


def test_sizes():
    for text, size in (
        ("2G", 2**31),
        ("1.5 MiB", 1.5 * 2**20),
        ("10kb", 10240),
        ("1e6", 1e6),
        (5e8, 5e8),
    ):
        assert resources.parse_bytes(text) == size
    for text in ("", "G", "-1G", "0", "2 gallons", float("nan")):
        with pytest.raises(rocp.ProblemError):
            resources.parse_bytes(text)
