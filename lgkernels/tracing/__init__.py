"""The number that records a formula's operations, and the derivatives that follow from that record."""
