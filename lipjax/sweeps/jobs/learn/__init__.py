"""The job `learn`, on a `Bandit` or on an arm given as a function."""
