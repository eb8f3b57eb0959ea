"""The algorithm: passes, cuts, sampling, stopping, bounds and simulation."""
