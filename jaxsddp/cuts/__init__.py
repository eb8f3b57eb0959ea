"""The cost-to-go: pools of cuts, cuts from duals, and the reuse of duals."""
