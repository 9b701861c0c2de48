"""Finding a board in a LiDAR scan: flat patches, their edge points, and a template fitted to those."""
