"""Evaluating and differentiating a user's callable safely."""
