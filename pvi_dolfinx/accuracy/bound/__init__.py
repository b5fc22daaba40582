"""The guaranteed bound on the error, from a potential and an equilibrated flux."""
