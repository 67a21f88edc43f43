from tests.support.command import python

SCRIPT = """
import sys
from wavefront.util.bytecode import keep_bytecode
keep_bytecode()
sys.addaudithook(lambda event, a: event == "compile" and "guest" in str(a[1]) and print("compiled"))
import guest
"""


def test_without_pyc_files_a_module_is_compiled_again_only_if_it_or_the_entry_changes(tmp_path):
    def output():
        env = {"WAVEFRONT_CACHE_DIR": str(tmp_path / "cache")}
        return python("-B", "-c", SCRIPT, cwd=tmp_path, env=env).out.split()

    (tmp_path / "guest.py").write_text("print(1)")
    assert [output(), output()] == [["compiled", "1"], ["1"]]
    (tmp_path / "guest.py").write_text("print(2)")
    assert output() == ["compiled", "2"]
    (entry,) = (tmp_path / "cache" / "bytecode").iterdir()
    entry.write_bytes(entry.read_bytes()[:-5])
    assert output() == ["compiled", "2"]
    assert not (tmp_path / "__pycache__").exists()
