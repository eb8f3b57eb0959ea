"""`train`: how a run starts, the loop of iterations, and when it stops."""
