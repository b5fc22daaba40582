"""Every kind of datum behind one interface, which gives values at points."""
