"""`python -m beam_meb` is the command."""

import sys

from beam_meb.cli.main import main

sys.exit(main())
