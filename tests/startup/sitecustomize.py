"""Runs as each of the tests' Python processes starts, and takes a quarter off the time that it needs to start and end.

Importing makes millions of objects that last, which Python would keep searching for garbage.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
