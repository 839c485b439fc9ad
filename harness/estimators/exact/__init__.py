"""Exact values, by summing over everything."""
