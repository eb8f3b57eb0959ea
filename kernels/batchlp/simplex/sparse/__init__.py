"""The sparse basis: its etas, their factorisation, and solves that cost what their non-zeros cost."""
