"""The cores that a solve takes, and a compiler cache in a bad state."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from supersplit.core import cores as granted
from supersplit.core import memory
from supersplit.core.kernels import kernel
from supersplit.parallel.cluster import worker_count, worker_threads

VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "OMP_NUM_THREADS")
VARIABLES += ("LSB_DJOB_NUMPROC", "NSLOTS")


@pytest.fixture
def node(monkeypatch):
    """Sets variables on a machine of 64 cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(granted, "cgroup_quota", lambda: None)
    for name in (*VARIABLES, "SUPERSPLIT_THREADS", "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(granted, "_wishes", [])
    return monkeypatch.setenv


@pytest.mark.parametrize("name", [*VARIABLES, "SUPERSPLIT_THREADS"])
def test_threads_follow_each_variable(node, name):
    for value, expected in {"6": 6, "4,2": 4, "128": 64, "": 64, "many": 64, "0": 1}.items():
        node(name, value)
        assert granted.cores() == worker_count() == expected


def test_openmp_speaks_of_one_process_and_gives_way_to_our_own_variable(node):
    node("SLURM_CPUS_PER_TASK", "16")
    node("OMP_NUM_THREADS", "1")  # as dask's nanny sets it
    assert (granted.cores(), worker_count(8), worker_count(99), worker_threads(4)) == (1, 8, 16, 4)
    node("SUPERSPLIT_THREADS", "32")
    assert (granted.cores(), worker_threads(4)) == (16, 16)


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/user/job", {"user/cpu.max": "250000 100000", "user/job/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, None),
        (
            "3:memory:/\n2:cpu,cpuacct:/hidden/from/a/container",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("nonsense", {}, None),
    ],
)
def test_the_quota_of_a_cgroup(tmp_path, groups, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert granted.cgroup_quota(tmp_path) == quota


def test_what_dask_writes_for_its_workers_is_not_the_users_wish(node, monkeypatch):
    nanny = pytest.importorskip("distributed.nanny")
    node("OMP_NUM_THREADS", "6")
    assert granted.cores() == 6
    for name, value in nanny.dask.config.get("distributed.nanny.pre-spawn-environ").items():
        node(name, str(value))
    assert granted.cores() == 6
    monkeypatch.setattr(granted, "_wishes", [])  # as if the client had been made first
    monkeypatch.setattr("psutil.Process.environ", lambda _: {"OMP_NUM_THREADS": "5"})
    assert granted.cores() == 5


@pytest.mark.parametrize(
    ("groups", "folder", "limit", "figures"),
    [
        ("0::/job/step", "job", "memory.max", "anon 600\nfile 300\nshmem 50"),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "rss 1\ntotal_rss 650"),
    ],
)
def test_other_workers_count_against_a_cgroups_memory(tmp_path, groups, folder, limit, figures):
    (group := tmp_path / "sys/fs/cgroup" / folder).mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(groups)
    (group / limit).write_text("1000")
    assert list(memory.cgroup_rooms(100, tmp_path)) == [900]
    (group / "memory.stat").write_text(figures)
    assert list(memory.cgroup_rooms(100, tmp_path)) == [350]


def test_solving_from_python_needs_no_module_of_unix(tmp_path):
    script = """if True:
        import sys, psutil, scipy.sparse as sp
        sys.modules.update(dict.fromkeys(["resource", "pwd", "grp", "termios"]))
        import supersplit as ss
        from supersplit.formats.native.problem_file import save
        save(ss.Problem(sp.eye_array(3, format="csr"), [ss.Box(lower=1, on="y")]), "p")
        print(ss.solve(ss.load("p"), checkpoint="kept").status)"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == "feasible\n"


def doubled(value):
    return 2 * value


def compilations(*values):
    """How many a new process would need to double these."""
    fresh = kernel(doubled)
    assert [repr(fresh(value)) for value in values] == [repr(2 * value) for value in values]
    return sum(fresh._compiled.stats.cache_misses.values())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert (compilations(1), compilations(1)) == (1, 0)
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 4] + bytes(200) + data[len(data) // 4 + 200 :],
    ],
)
def test_a_damaged_cache_costs_one_compilation(cache, suffix, damage):
    [file] = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert (compilations(1), compilations(1)) == (1, 0)


def test_a_full_cache_never_gives_the_code_of_another_signature(cache, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    next(cache.rglob("*.nbi")).unlink()  # so that the next entry gets the old one's file
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", refuse)
    assert (compilations(0.25), compilations(0.25)) == (1, 1)
