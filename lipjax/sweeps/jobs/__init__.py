"""The jobs, under their commands' names. Each owns its cells and its result."""
