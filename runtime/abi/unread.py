"""The memory with which unread variables are integrated out. `runtime/ep/unread.py` says what is computed."""

from enum import IntEnum

from funfer.runtime.native.structs import Ids, Struct


class Fate(IntEnum):
    READ = 0
    UNREAD = 1
    GONE = 2


class Unread(Struct):
    """Each array has an entry for each variable."""

    fate: Ids
    uses: Ids  # how many links have it among the terms that define their variable; it starts at 0
    link: Ids  # the row that defines it; it starts at −1
