"""The subcommands of `essop`. Each module has `register(subparsers)`."""
