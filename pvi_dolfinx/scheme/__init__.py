"""The gradient scheme: its systems, its clock and its one time loop."""
