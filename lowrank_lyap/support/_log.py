"""The package's logger. Rounds and decisions go to INFO, shifts and jumps to DEBUG."""

import logging

log = logging.getLogger("lowrank_lyap")
log.addHandler(logging.NullHandler())
