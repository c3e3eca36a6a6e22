import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_nothing_acknowledged_is_lost_and_nothing_is_half_visible(tmp_path, seed):
    """In a process of its own, as it forks."""
    script = Path(__file__).with_name("fault_machine.py")
    done = subprocess.run(
        [sys.executable, script, tmp_path, str(seed), "100"], capture_output=True, text=True
    )
    assert "survived" in done.stdout, done.stdout + done.stderr
