import dataclasses

import pytest

from tests.support.command import wavefront
from wavefront.cluster.profile import Hosts, Jobs, Network, load_profile, parse_profile, shipped
from wavefront.errors import InputError

TEXT = """\
version = 1

[hosts]
count = 2
cores = 4
memory_gb = 16
memory_gb_per_s = 20

[core]
ns_per_transition = 0.5

[network]
latency_us = 10
gbit_per_s = 25

[jobs]
queue = "short"
"""


def test_the_infiniband_profile_is_the_published_one():
    profile = load_profile("infiniband")
    assert profile.hosts == Hosts(count=32, cores=32, memory_gb=256, memory_gb_per_s=200)
    assert profile.network == Network(latency_us=2, gbit_per_s=100, rdma=True)
    assert profile.core.ns_per_transition == 0.4


@pytest.mark.parametrize("name", ["workstation", "ethernet", "infiniband", "myrinet"])
def test_a_shipped_profile_loads_by_name_and_reads_back(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    profile = load_profile(name)
    assert profile == load_profile(f"{name}.toml") == load_profile(str(shipped()[name]))
    jobs = Jobs("pbs", setup=('echo "é\\ 😀"',))
    profile = dataclasses.replace(profile, jobs=jobs, description="two\nlines")
    assert parse_profile(profile.to_toml(), name) == profile


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_may_be_saved_on_windows(encoding, tmp_path):
    (path := tmp_path / "é.TOML").write_bytes(f"# é\n{TEXT}".replace("\n", "\r\n").encode(encoding))
    assert load_profile(str(path)) == parse_profile(TEXT, "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "p: a cluster profile must start with version = 1"),
        ("version = 1", "version = 2", "p:1: this release reads profiles of version 1, not 2"),
        ("cores", "corse", "p:5: unknown key hosts.corse; is cores meant?"),
        ("[network]", "[netwrok]", "p:12: unknown key netwrok; is network meant?"),
        ("[core]", "", "p:10: unknown key hosts.ns_per_transition; it belongs in the table [core]"),
        ("cores = 4", "", "p:3: the table [hosts] needs the key cores"),
        ("cores = 4", "cores = 2.5", "p:5: hosts.cores must be a whole number"),
        ("cores = 4", "cores = true", "p:5: hosts.cores must be a whole number"),
        ("= 16", '= "16 GB"', 'p:6: hosts.memory_gb must be a number from 0.001 to 1e+06, not "16'),
        ("= 25", "= 0", "p:14: network.gbit_per_s must be a number"),
        ("= 10", "= nan", "p:13: network.latency_us must be a number"),
        ("= 0.5", "= 0,5", "p:10: not TOML"),
        ('"short"', '"a\\n#SBATCH"', "p:17: jobs.queue must be a name"),
        ('queue = "short"', 'setup = "ml mpi"', "p:17: jobs.setup must be a list"),
        ("[network]\nlatency_us = 10\ngbit_per_s = 25", "", "p:4: several hosts need the table"),
        ("= 0.5", "= " + "[" * 5000, "p: the file is nested too deeply"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError) as failure:
        parse_profile(TEXT.replace(old, new), "p")
    assert str(failure.value).startswith(message)


def test_a_measured_profile_serves_a_plan(tmp_path, monkeypatch):
    monkeypatch.setattr("wavefront.cluster.measuring._REPEAT_SECONDS", 0)
    monkeypatch.setattr("wavefront.cluster.measuring._STREAMED", 2**22)
    path = tmp_path / "here.toml"
    done = wavefront("profile", path, "--model", "kanban", "-c", "K=2")
    assert done.status == 0 and "With 4,600 states, the model tells little" in done.err
    profile = load_profile(str(path))
    report = wavefront("plan", "kanban", "-c", "K=2", "--cluster", path, "--json").report
    assert (report["hosts"], report["ranks"]) == (1, profile.hosts.cores)
    least = 1e-9 * profile.core.ns_per_transition * report["transitions"]
    assert report["simulated"]["serial_sweep_seconds"] >= least


@pytest.mark.parametrize("name", ["queue.sm", "pyproject.toml"])
def test_measuring_never_replaces_what_is_no_profile(name, tmp_path):
    (path := tmp_path / name).write_text("precious")
    assert wavefront("profile", path).status == 2
    assert path.read_text() == "precious"


def test_measuring_again_keeps_the_hosts_and_the_jobs(tmp_path, monkeypatch):
    measured, edited = load_profile("workstation"), load_profile("ethernet")
    monkeypatch.setattr("wavefront.cli.commands.profile.measure", lambda job, space: measured)
    (path := tmp_path / "site.toml").write_text(edited.to_toml())
    assert wavefront("profile", path, "-c", "K=1").status == 0
    again = load_profile(str(path))
    assert (again.hosts.count, again.jobs, again.network) == (16, edited.jobs, edited.network)
    assert again.hosts.cores == measured.hosts.cores != edited.hosts.cores
