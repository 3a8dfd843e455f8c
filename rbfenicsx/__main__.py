"""Makes `python -m rbfenicsx` the same as the `rbfenicsx` command."""

from rbfenicsx.cli.main import main

raise SystemExit(main())
