"""Linear maps, factorizations and spectra."""
