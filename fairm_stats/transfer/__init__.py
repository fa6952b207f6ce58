"""A new environment: what the training ones say of it, and how to check and adapt there."""
