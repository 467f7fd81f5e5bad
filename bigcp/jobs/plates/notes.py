"""What a user should know of a plate's result, in few sentences for any number of fields."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bigcp.io.formats.zarr.plate import Plate
from bigcp.io.losses import some

_MOST_NOTES = 12


def describe(plate: Plate, others: Sequence[str], notes: Mapping[str, Sequence[str]]) -> list[str]:
    """``others`` are the members that are no images, and ``notes`` those of each field."""
    first, count = plate.fields[0], len(plate.fields)
    lists = {
        "The plate lists these but holds no image there, so the output omits them": plate.absent,
        "Copied unchanged, so they still describe the input": list(filter(plate.can_copy, others)),
        "The output lacks": [path for path in others if not plate.can_copy(path)],
    }
    several = (
        f"The plate's {count} fields were restored one by one; the figures given here are those "
        f"of {first}, and each field holds its own."
    )
    return [
        *([several] if count > 1 else []),
        *(f"{words}: {some(paths)}." for words, paths in lists.items() if paths),
        *_of_fields(notes, first),
    ]


def _of_fields(notes: Mapping[str, Sequence[str]], first: str) -> list[str]:
    """Those that the first field's result does not show already, the commonest first."""
    fields = defaultdict(list)
    for name, own in notes.items():
        for note in own:
            fields[note].append(name)
    news = [(note, names) for note, names in fields.items() if names != [first]]
    news = [(note, names) for note, names in news if len(names) < len(notes)]
    news.sort(key=lambda pair: -len(pair[1]))
    told = [f"In {some(names)}: {note}" for note, names in news[:_MOST_NOTES]]
    rest = len(news) - len(told)
    return [*told, f"The fields' own reports show {rest} more notes."] if rest else told
