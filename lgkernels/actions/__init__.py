"""Actions: sums of loops, with or without link weights, quarks, the user's own functions, and sums of those."""

import sys

from lgkernels.actions import loops

# A user's pickled network may hold a `LoopAction` under this name, and may be opened without lgmodel's migrations.
sys.modules["lgkernels.ops.loops"] = loops
