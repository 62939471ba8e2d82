"""The memory limits of containers and batch jobs, on made-up /proc and /sys trees."""

import pytest

import jaxcop as jc
from jaxcop.core import host, limits

MB = 2**20
V1 = "sys/fs/cgroup/memory"
LAYOUTS = {
    "version 2, where the job's limit is above the step's group": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0\n",
        "sys/fs/cgroup/slurm/memory.max": 900 * MB,
        "sys/fs/cgroup/slurm/job_7/memory.max": 200 * MB,
        "sys/fs/cgroup/slurm/job_7/memory.stat": f"anon_thp 5\nanon {50 * MB}\nfile {99 * MB}\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": 300 * MB,
        "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": MB,
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        f"{V1}/memory.limit_in_bytes": 9223372036854771712,
        f"{V1}/other/memory.limit_in_bytes": MB,
        f"{V1}/slurm/job_7/memory.limit_in_bytes": 200 * MB,
        f"{V1}/slurm/job_7/memory.stat": f"rss 1\ntotal_rss {50 * MB}\n",
    },
    "a container that mounts only its own part, elsewhere": {
        "proc/self/cgroup": "4:blkio,memory:/docker/abc/inner\n",
        "proc/self/mountinfo": "9 8 0:3 /docker/abc /cg rw shared:1 "
        "- cgroup cgroup rw,blkio,memory\n",
        "cg/memory.limit_in_bytes": 400 * MB,
        "cg/inner/memory.limit_in_bytes": 200 * MB,
        "cg/inner/memory.stat": f"total_rss {50 * MB}\n",
    },
    "a container with no /proc": {
        "sys/fs/cgroup/memory.max": 200 * MB,
        "sys/fs/cgroup/memory.stat": f"anon {50 * MB}\n",
    },
}


@pytest.fixture
def lay(tmp_path, monkeypatch):
    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))

    monkeypatch.setattr(host, "_ROOT", tmp_path)
    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_on_this_process_counts(lay, layout):
    lay(LAYOUTS[layout])
    assert (host.total_memory(), host.free_memory()) == (200 * MB, 150 * MB)
    limits.check_memory(199 * MB, "A fit", "Use less")
    with pytest.raises(jc.InputError, match="A fit needs about 0.3 GB.* has 0.2 GB. Use less"):
        limits.check_memory(300 * MB, "A fit", "Use less")


def test_without_a_limit_the_machine_decides(lay):
    lay({"proc/meminfo": "MemFree: 1 kB\nMemAvailable:    2048 kB\n"})
    assert host.free_memory() == 2 * MB < 200 * MB < host.total_memory()
