"""Drawing ensembles: a file per method, and `sample` in `driver`."""
