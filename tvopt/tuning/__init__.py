"""Chooses a running method, its scaling and its step, and keeps them fit as the problem moves."""
