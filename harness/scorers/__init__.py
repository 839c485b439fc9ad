"""Scorers: a generated sample -> a number."""
