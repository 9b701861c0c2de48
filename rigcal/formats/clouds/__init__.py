"""Writers of point clouds."""
