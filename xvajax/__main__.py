"""`python -m xvajax`."""

from xvajax.cli._app import app

app(prog_name="xvajax")
