"""Actions: those that are sums of loops, and the user's own functions."""

import sys

from lgkernels.actions import loops

# A user's pickled network may hold a `LoopAction` under this name, and may be opened without lgmodel's migrations.
sys.modules["lgkernels.ops.loops"] = loops
