"""Many trackers of one model, which share a compilation and step together."""
