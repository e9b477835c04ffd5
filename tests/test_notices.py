import shutil
import subprocess
import sys

STRICT = """
import warnings
import pytest

@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [DeprecationWarning, FutureWarning, UserWarning])
def test_forbidding(kind):
    warnings.warn(f"a {kind.__name__}: this is deprecated", kind)

def test_recording(recwarn):
    warnings.warn("the default will change", FutureWarning)
    assert not recwarn.list

@pytest.mark.filterwarnings("error")
def test_one_of_ours():
    warnings.warn("weak instruments")
"""


def test_a_librarys_notice_is_listed_and_only_other_warnings_fail_a_test(root, tmp_path):
    shutil.copy(root / "conftest.py", tmp_path)
    (tmp_path / "test_strict.py").write_text(STRICT)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "--disable-warnings"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "FAILED test_strict.py::test_one_of_ours" in printed
    assert "1 failed, 4 passed" in printed
    listed = printed.partition("libraries that will change")[2]
    assert (listed.count("is deprecated"), listed.count("the default will change")) == (3, 1)
