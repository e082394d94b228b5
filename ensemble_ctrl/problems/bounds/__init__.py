"""Bounds over time: as users give them, and as the inner layers use them."""
