"""The gradient scheme: settings, terms and constraints, the step's problem, and the time loop."""
