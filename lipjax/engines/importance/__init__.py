"""The `tilted` engine: importance sampling, for gaps too small to wait for."""
