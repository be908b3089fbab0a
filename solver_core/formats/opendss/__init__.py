"""An OpenDSS script, interpreted by OpenDSS's own engine in a confined child process.

`launch` runs in the caller. `child` uses the rest: `folder` finds the script's files, `script` and `vocabulary` filter
its statements, and `snapshot` describes the circuit that they leave.
"""
