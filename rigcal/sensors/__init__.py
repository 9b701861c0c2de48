"""Sensor models, and the plugins that read their recordings."""
