"""PyPSA's networks: from their weather years to a problem, and from a policy back to water values."""
