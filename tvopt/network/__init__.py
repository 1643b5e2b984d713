"""Agents that track one problem together, each talking only to its neighbours."""
