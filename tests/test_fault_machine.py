import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def run(directory, seed, faults):
    """In a process of its own, as it forks."""
    script = Path(__file__).with_name("fault_machine.py")
    done = subprocess.run(
        [sys.executable, script, directory, str(seed), str(faults)], capture_output=True, text=True
    )
    assert "survived" in done.stdout, done.stdout + done.stderr
    return done.stdout


def test_nothing_acknowledged_is_lost_and_nothing_is_half_visible(tmp_path):
    assert "'old catalog'" in run(tmp_path, 1, 200)


def test_a_seed_fixes_a_run(tmp_path):
    assert run(tmp_path / "first", 2, 25) == run(tmp_path / "again", 2, 25)
