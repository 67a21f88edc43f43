import pytest

from wavefront.formats.read import read_chain


@pytest.fixture
def read(tmp_path):
    """Save a file, and others beside it, and read the first."""

    def save_and_read(name, content, beside=None, **options):
        for each, text in {name: content, **(beside or {})}.items():
            (tmp_path / each).write_bytes(text.encode() if isinstance(text, str) else text)
        options["rewards"] = [tmp_path / each for each in options.get("rewards", ())]
        return read_chain(tmp_path / name, **options)

    return save_and_read
