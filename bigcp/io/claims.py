"""A header may claim more than its file holds. Readers refuse that before they make anything."""

from collections.abc import Sequence

from bigcp.errors import InputError
from bigcp.location import Location

# The most bytes that one byte can unpack to.
DEFLATE, LZW, RUN_LENGTH, ZSTD = 1032, 4096, 64, 2**16
# An acquisition may stop early, or leave gaps between its tiles. One this empty is damaged.
SPARSEST = 1024


def too_much(file: Location, claimed: Sequence[int] | str, held: str) -> InputError:
    what = claimed if isinstance(claimed, str) else f"the shape {tuple(map(int, claimed))}"
    return InputError(
        f"{file} is truncated or damaged: its header claims {what}, and it holds {held}; copy or "
        "export it again"
    )
