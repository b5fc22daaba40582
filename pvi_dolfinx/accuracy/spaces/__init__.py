"""The simplices and the finite element spaces on which errors are estimated."""
