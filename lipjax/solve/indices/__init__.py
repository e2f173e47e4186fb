"""The Whittle and Gittins indices."""
