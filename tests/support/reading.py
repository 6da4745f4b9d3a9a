"""Reading small synthetic files, and checking that what is noted is also said."""

import warnings

import nonignorable as ni


def said(data):
    """The notes that were also warnings: all but the tally of an outcome."""
    return data.notes[:-1] if isinstance(data, ni.Units) else data.notes


def saying(make, *arguments, **options):
    """Make some data, and return them with the text of their warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = make(*arguments, **options)
    assert {item.category for item in caught} <= {ni.DataWarning}
    assert sorted(str(item.message) for item in caught) == sorted(said(data))
    return data, " ".join(said(data))


def triple(data):
    """How many were sampled, responded and were positive."""
    counts = data.counts() if isinstance(data, ni.Units) else data
    return tuple(int(part.sum()) for part in (counts.sampled, counts.responded, counts.positive))


def text_file(folder, text, name="table.csv"):
    """A file in which " / " ends a line."""
    (folder / name).write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
    return folder / name
