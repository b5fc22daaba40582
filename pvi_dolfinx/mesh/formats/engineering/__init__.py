"""Readers for the files of engineering programs, such as Abaqus, Cubit, Nastran and Salome."""
