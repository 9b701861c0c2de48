"""Where to hold the board next: the pose that most lowers a rig's uncertainty in pixels."""
