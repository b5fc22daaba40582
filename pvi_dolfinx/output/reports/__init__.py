"""Tables and reports, as text, LaTeX and HTML."""
