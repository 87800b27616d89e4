"""What a measurement returns: estimates by name, with their warnings, tables and plots."""
