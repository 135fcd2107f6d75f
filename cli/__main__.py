"""`python -m stagewise.cli`."""

import runpy

runpy.run_module("stagewise", run_name="__main__")
