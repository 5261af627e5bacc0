"""`python -m fracdolfinx`."""

import sys

from fracdolfinx.cli.main import main

sys.exit(main())
