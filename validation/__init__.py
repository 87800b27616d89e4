"""The long physics studies behind docs/validation.md. Each runs as `python -m validation.NAME`."""
