"""Runs first in each Python process that a test starts, since ``conftest.py`` puts this folder on ``PYTHONPATH``.

Such a process does little but import the training stack and exit. The garbage collector would walk through all of
those modules again and again, and find nothing.
"""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
