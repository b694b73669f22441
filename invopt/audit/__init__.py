"""Sets the papers' printed figures beside the right ones."""
