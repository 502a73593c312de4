"""`python -m torchfasura`, which is also what torchrun starts."""

import sys

from torchfasura.cli import main

sys.exit(main())
