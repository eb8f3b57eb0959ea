"""What a problem is, and how one is built and checked."""
