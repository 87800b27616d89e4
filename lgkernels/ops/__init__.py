"""The public ops: each checks its arguments, and hands them to a back end through `binding`."""
