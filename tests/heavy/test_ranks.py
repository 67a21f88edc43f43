"""The command line gives the same bits however a chain is spread."""

import pytest

MESSAGES = "--transport", "messages"
SMALL_CACHE = *MESSAGES, "--cache-mb", 1


@pytest.mark.parametrize("transport", [(), MESSAGES, SMALL_CACHE], ids=["shared", "sent", "1MB"])
@pytest.mark.parametrize(
    ("ranks", "balance"), [(2, "locality"), (3, "cost"), (5, "cyclic"), (5, "locality")]
)
def test_few_ranks(fms, ranks, balance, transport):
    done = fms.check("--timing", "--balance", balance, *transport, ranks=ranks)
    timings = done.report["timing"]["ranks"]
    assert all(rank["compute"] and bool(rank["bytes_sent"]) == bool(transport) for rank in timings)


@pytest.mark.parametrize("balance", ["cost", "cyclic"])
def test_32_ranks_by_messages(fms, balance):
    done = fms.check("--timing", "--balance", balance, *SMALL_CACHE, ranks=32)
    assert all(rank["bytes_sent"] for rank in done.report["timing"]["ranks"])


def test_32_ranks_from_a_cold_cache(fms, tmp_path):
    cold = {"WAVEFRONT_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    done = fms.check("--timing", ranks=32, env=cold)
    assert all(rank["compute"] for rank in done.report["timing"]["ranks"])
    assert done.err.count("Compiling") == 1
