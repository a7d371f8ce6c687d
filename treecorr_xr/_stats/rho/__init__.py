"""The model of the correlation ρ: its damping and its likelihoods."""
