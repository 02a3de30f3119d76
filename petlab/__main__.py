"""``python -m petlab`` is the ``petlab`` command."""

import sys

from petlab.cli import main

sys.exit(main())
