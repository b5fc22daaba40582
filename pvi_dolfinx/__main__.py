"""`python -m pvi_dolfinx`."""

from pvi_dolfinx.cli import main

raise SystemExit(main())
