"""Makes `time.time` tick 64 times a second under Wine, as it does on Windows before Python 3.13.

Dask sets its clock by waiting for five equal readings, which Wine's finer clock never gives.
"""

import functools
import sys
import time

if sys.version_info < (3, 13):
    # A partial, like the function that it replaces, does not become a method inside a class.
    time.time = functools.partial(lambda now: int(now() * 64) / 64, time.time)
