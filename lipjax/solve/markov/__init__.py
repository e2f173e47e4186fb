"""Markov chains, and one arm's MDP at a given subsidy, in the long run."""
