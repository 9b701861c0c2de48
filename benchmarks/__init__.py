"""Speed and memory as ratios to a peer in the same run, and the accuracy figures that the docs quote."""
