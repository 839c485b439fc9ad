"""The contracts, and what passes between them."""
