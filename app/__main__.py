"""`python -m app` is the `dfmi` command."""

import sys

from app.cli import main

sys.exit(main())
