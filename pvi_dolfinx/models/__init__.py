"""The models that the time loop steps."""
