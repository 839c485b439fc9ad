"""Estimates with standard errors, at any length."""
