"""Running the app: the plan, the worker pool, reuse, plugins and the log."""

import os

# Nipype asks a server for its latest version unless this is set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
