"""Every sensor of a rig in one problem: the start by consensus, the joint solve, and its verdict."""
