"""The check: follows a policy through its differential equations. It uses no solver."""
