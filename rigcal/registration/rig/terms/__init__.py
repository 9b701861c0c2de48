"""The kinds of measurement that the bundle adjustment takes, a module each. ``registry`` lists them."""
