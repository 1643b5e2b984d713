"""Taking samples: the tracker, its drivers, their compiled samples, and the loop of a run."""
