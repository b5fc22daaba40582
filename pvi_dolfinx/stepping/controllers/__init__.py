"""The controllers that any model can use to choose its steps and to end a run."""
