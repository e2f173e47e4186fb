"""The mean-field map, its fixed point, and its stability there."""
