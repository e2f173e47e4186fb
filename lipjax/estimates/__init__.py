"""The statistics: run lengths, error bars, warnings and fits."""
