"""Files of configurations: our own in `native`, and other codes' in `foreign`."""
