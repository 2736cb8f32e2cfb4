"""One Nipype interface per step. A step's class is imported when it is first asked for."""

import os

os.environ["NIPYPE_NO_ET"] = "1"  # Before Nipype is imported anywhere below: it otherwise contacts a server.
