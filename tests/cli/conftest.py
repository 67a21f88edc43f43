from pathlib import Path

import pytest

from tests.support.command import QUEUE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in an empty folder that holds queue.sm."""
    monkeypatch.chdir(tmp_path)
    Path("queue.sm").write_text(QUEUE)
    return tmp_path
