"""Programs written with other people's libraries, which `make programs` installs.

Each takes the arguments that its library should pass on to `solve`, and returns its results.
"""
