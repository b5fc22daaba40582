"""The Hybrid High-Order method."""
