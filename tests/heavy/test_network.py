"""A solve over TCP between two hosts: network namespaces, joined by nothing but their own link."""

import json
import os
import shutil
import subprocess

import pytest

from tests.support.command import mpiexec
from tests.support.processes import wait_until

pytestmark = pytest.mark.skipif(
    os.geteuid() or not shutil.which("ip"), reason="needs root and the package iproute2"
)

LINK = "link0"
# What ssh would do. The host gets a name and System V memory of its own, as well as its network.
ENTER = """#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts --ipc sh -c "hostname $host; exec $*"
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def bytes_sent(host):
    (link,) = json.loads(ip("-n", host, "-j", "-s", "link", "show", LINK))
    return link["stats64"]["tx"]["bytes"]


@pytest.fixture
def hosts():
    names = [f"wavefront-{os.getpid()}-{k}" for k in (1, 2)]
    try:
        for name in names:
            ip("netns", "add", name)
        ip("-n", names[0], "link", "add", LINK, "type", "veth", "peer", LINK, "netns", names[1])
        for k, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{k}/24", "dev", LINK)
            for device in ("lo", LINK):
                ip("-n", name, "link", "set", device, "up")
        wait_until(lambda: all("state UP" in ip("-n", name, "link") for name in names))
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("ranks", [2, 4], ids=["one rank a host", "two ranks a host"])
def test_blocks_cross_the_link_and_the_bits_stay(kanban, hosts, ranks, tmp_path, monkeypatch):
    launcher = (
        f"#!/bin/sh\nexec ip netns exec {hosts[0]} {mpiexec()} -iface {LINK} -launcher rsh "
        f"-launcher-exec {script(tmp_path / 'enter', ENTER)} "
        f'-hosts {",".join(hosts)} -ppn {ranks // 2} "$@"\n'
    )
    monkeypatch.setenv("MPIEXEC", str(script(tmp_path / "mpiexec", launcher)))
    tcp = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": LINK, "FI_PROVIDER": "tcp"}

    done = kanban.check("--timing", ranks=ranks, env=tcp)

    sent = [rank["bytes_sent"] for rank in done.report["timing"]["ranks"]]
    for k, host in enumerate(hosts):
        reported = sent[k :: len(hosts)]  # the ranks are numbered host by host in turn
        assert 0 < sum(reported) <= bytes_sent(host) < 1.2 * sum(reported) + 1e7
