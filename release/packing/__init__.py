"""One module for each file of a release."""
