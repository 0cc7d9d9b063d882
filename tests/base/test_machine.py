"""The limits of a container, read from a made-up root."""

import pytest

from infimum.base.machine import memory_limit, usable_cores

NESTED = {
    "proc/self/cgroup": "0::/job/step",
    "sys/fs/cgroup/job/memory.max": "5000",
    "sys/fs/cgroup/job/cpu.max": "50000 100000",
    "sys/fs/cgroup/job/step/memory.max": "max",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/slurm/job\n3:cpu,cpuacct:/slurm",
    "sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": "5000",
    "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": "9000",
    "sys/fs/cgroup/cpu,cpuacct/slurm/cpu.cfs_quota_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [NESTED, VERSION_1])
def test_the_tightest_limit_above_the_process_holds(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (memory_limit(tmp_path), usable_cores(tmp_path)) == (5000, 1)
