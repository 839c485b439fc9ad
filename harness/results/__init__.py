"""Quantities, results and profiles, with their stored forms."""
