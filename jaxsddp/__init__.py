"""Stochastic Dual Dynamic Programming on batched LP kernels in JAX."""
