"""Learning inside the user's own loop: the `Agent` and the Gymnasium `Environment`."""
