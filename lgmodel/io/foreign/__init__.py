"""Other codes' file formats, and the conventions in which they hold links."""
