"""Scenes with a known truth. They share no sensor model with the code that they test."""
