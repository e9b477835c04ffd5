import pickle
import subprocess
import sys

import pytest

from cpet_gym.support import home, moved


@pytest.mark.parametrize("old", moved.NAMES)
def test_every_moved_name_is_the_thing_itself(old):
    module, _, name = old.rpartition(".")
    new_module, new_name = moved.NAMES[old].split(":")
    found = getattr(__import__(module, fromlist=[name]), name)
    assert found is getattr(sys.modules[new_module], new_name)


def test_an_old_pickle_finds_its_class():
    assert pickle.loads(b"ccpet_gym.evidence\nEvidence\n.").__name__ == "Standing"


def test_an_old_path_is_the_first_import_of_a_program():
    program = (
        "from evaluation.harness import evaluate; import agents.base, cpet_gym.trial_log; "
        "import agents.interface.base as new; assert agents.base is new; "
        "assert new.__spec__.name == new.__name__; cpet_gym.checks.delta(0.1)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_one_module_holds_every_import_hook():
    files = [
        file
        for package in ("cpet_gym", *home.SHARED_NAMES)
        for file in (home.HOME / package).rglob("*.py")
    ]
    hooking = [file.name for file in files if "meta_path" in file.read_text("utf-8")]
    assert hooking == ["import_hooks.py"]
