"""The MAVLink 2 message set. Importing it directly avoids pymavlink's choice of version by environment variable."""

from typing import Any

from pymavlink.dialects.v20 import common as mavlink

__all__ = ["Message", "mavlink"]

Message = Any  # pymavlink ships no type information
