"""What can be measured. Each observable is a subclass of `base.Observable`, and `choice` knows their names."""
