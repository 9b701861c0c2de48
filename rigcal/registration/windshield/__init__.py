"""What a windshield does to a camera, and to a stereo pair."""
