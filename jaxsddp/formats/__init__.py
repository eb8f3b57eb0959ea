"""Case folders, problem files and saved runs."""
