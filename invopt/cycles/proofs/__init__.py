"""Proofs, by interval branch and bound, that no policy is better."""
