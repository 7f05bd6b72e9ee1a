from ._cli.main import console

raise SystemExit(console())
