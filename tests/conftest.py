import gc
import os
import tempfile

from hypothesis import HealthCheck, settings

from sweep import cache  # it also turns on float64 before any test makes an array

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SWEEP_CACHE", os.path.join(tempfile.gettempdir(), "sweep-test-cache"))
# Tests patch the code that builds kernels, which a key of the source text cannot see.
# tests/test_cache.py lifts this.
cache._STARTED = 0.0
# A worker keeps every trace, so Python's collector would spend long on going over them.
gc.set_threshold(100_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
