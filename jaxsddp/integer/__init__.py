"""Stages that are more than an LP: squares by their tangents, and integers on HiGHS."""
