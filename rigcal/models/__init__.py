"""What a sensor does to the world. Nothing here reads or writes a file."""
