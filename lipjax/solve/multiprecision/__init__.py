"""One arm's MDP in ball arithmetic, where double precision cannot vouch for it."""
