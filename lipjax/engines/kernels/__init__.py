"""One simulated step: arm by arm or by counts, each with its fast form."""
