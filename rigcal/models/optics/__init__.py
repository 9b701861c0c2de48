"""Camera models: lenses, and the glass in front of them."""
