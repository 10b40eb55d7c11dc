"""From an observed map to a posterior: likelihoods, priors, the sampler and its chains."""
