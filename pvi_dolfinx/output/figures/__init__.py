"""Pictures, charts and animations."""
