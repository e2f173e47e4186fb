"""Where the mean field's orbits end, and the verdict on a global attractor."""
