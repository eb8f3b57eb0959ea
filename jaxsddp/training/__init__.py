"""How many trial states an iteration takes, and where they lie."""
