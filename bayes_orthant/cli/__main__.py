"""`python -m bayes_orthant.cli`."""

from bayes_orthant.cli.parser import main

if __name__ == "__main__":
    raise SystemExit(main())
