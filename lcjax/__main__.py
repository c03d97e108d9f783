"""`python -m lcjax` runs the command."""

import sys

from lcjax.cli import main

sys.exit(main())
