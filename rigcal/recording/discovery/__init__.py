"""Finding the sensors in a folder or bag, for ``rigcal init``."""
