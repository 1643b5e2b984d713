"""The record of a run: its frames, summary, pictures and file."""
