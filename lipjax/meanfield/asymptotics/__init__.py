"""How the gap depends on N, computed from the model."""
