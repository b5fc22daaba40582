"""Transport by a velocity or a drift, and the schemes that keep it stable."""
