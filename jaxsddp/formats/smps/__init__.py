"""SMPS: a core file in MPS, a time file that divides it into stages, and a stoch file of what is random."""
