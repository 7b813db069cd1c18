"""Functions that wire the interfaces into workflows, and the runner."""

import os

# Nipype asks a server for its latest version unless this is set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
