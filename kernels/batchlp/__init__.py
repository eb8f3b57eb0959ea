"""Batches of linear programs, solved and certified together."""
