"""Models in files, and built-in ones by name."""
