"""Points of an ordinary scene, matched across a stereo pair and followed through time."""
