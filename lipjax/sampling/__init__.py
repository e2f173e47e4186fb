"""Exact random draws and sort-free selection, written so that XLA fuses them into few loops."""
