"""What the outside formats share: reading a file, merging what files hold, and fitting a calibration to a format."""
