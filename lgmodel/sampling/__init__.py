"""Drawing ensembles: a file for each method in `methods`, the pilot runs in `pilot`, and `sample` in `run`."""
