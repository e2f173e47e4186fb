"""The relaxation in the long run: the dual, the occupation measure, and their checks."""
