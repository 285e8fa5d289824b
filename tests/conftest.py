import os
import tempfile

from hypothesis import HealthCheck, settings

import sweep  # noqa: F401  (turns on float64 before any test makes an array)

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SWEEP_CACHE", os.path.join(tempfile.gettempdir(), "sweep-test-cache"))

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
