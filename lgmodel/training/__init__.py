"""Training a score model: the settings in `recipe`, the configurations in `data`, and `train` in `loop`."""
