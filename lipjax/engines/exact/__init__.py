"""The `exact` engine: the Markov chain of the counts, for small cases."""
