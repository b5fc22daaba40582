"""Tables of measured values: reading their files, and interpolating them."""
