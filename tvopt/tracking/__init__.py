"""Taking samples: the compiled step, trackers, runs and reference solves."""
