"""Finding a board in a LiDAR scan: flat patches, their margins, and a template fitted to those."""
