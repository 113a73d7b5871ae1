"""The growing basis and the small equations on it."""
