import pytest

from fourdct import allowance


@pytest.mark.parametrize(
    ("own", "files", "variable", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, "", 3),
        (
            "2:cpu,cpuacct:/job",
            {"cpu/job/cpu.cfs_quota_us": "50000\n", "cpu/job/cpu.cfs_period_us": "100000\n"},
            "",
            1,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "", 16),
        ("0::/", {}, "4", 4),
    ],
)
def test_threads_keep_to_a_jobs_limit(own, files, variable, cores, tmp_path, monkeypatch):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(allowance, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(allowance, "GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(allowance, "BATCH_CORES", allowance.BATCH_CORES[:1])
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", variable)
    assert allowance.allowed_cores() == cores
