"""Ways to check a model: leave-one-out likelihoods, replicate data, simulations and plots."""
