"""Q-tables and their update, in two layouts."""
