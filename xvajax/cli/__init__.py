"""The `xvajax` command."""
