"""`python -m bayes_orthant.cli`."""

import sys

from bayes_orthant.cli.parser import main

if __name__ == "__main__":
    sys.exit(main())
