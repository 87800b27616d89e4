"""The gauge groups and their names."""

GENERATORS = {"U2": 4, "SU2": 3}


def canonical_group(group: str) -> str:
    """Return "U2" or "SU2" for any usual spelling, such as "u2" or "SU(2)"."""
    if isinstance(group, str):
        name = "".join(letter for letter in group.upper() if letter not in "()_- ")
        if name in GENERATORS:
            return name
    raise ValueError(f"unknown group {group!r}: choose U2 or SU2")
