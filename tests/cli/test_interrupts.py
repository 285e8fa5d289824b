import importlib
import signal
import sys
import time

import pytest

from sweep.cli import interrupts

pytestmark = pytest.mark.windows


@pytest.mark.parametrize(("presses", "is_whole"), [(1, True), (2, False)])
def test_ctrl_c_waits_for_an_import_unless_it_is_repeated(tmp_path, monkeypatch, presses, is_whole):
    (tmp_path / "slow_library.py").write_text(
        f"import signal, time\nfor _ in range({presses}): signal.raise_signal(signal.SIGINT)\n"
        f"time.sleep({5 * interrupts._AGAIN_SECONDS})"
    )
    monkeypatch.syspath_prepend(tmp_path)
    if presses > 1:
        monkeypatch.setattr(interrupts, "_AGAIN_SECONDS", 60)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), interrupts.between_imports():
            importlib.import_module("slow_library")
            for _ in range(1000):
                time.sleep(0.01)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert bool(sys.modules.pop("slow_library", None)) == is_whole
