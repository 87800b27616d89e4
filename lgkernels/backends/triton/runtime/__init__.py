"""Translating formulas, keeping tables on the device, and replaying launches."""
