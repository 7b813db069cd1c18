"""One thin Nipype interface a stage: load, call, save."""

import os

# Nipype asks a server for its latest version unless this is set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
