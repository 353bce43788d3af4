"""Files that a format opens together, as one series with no index."""


class SeriesFiles(str):
    """The name of the first of its `members`, which are in order."""

    members: list[str]

    @classmethod
    def of(cls, members: list[str]) -> "SeriesFiles":
        joined = cls(members[0])
        joined.members = members
        return joined


def members_of(path: str) -> list[str]:
    return path.members if isinstance(path, SeriesFiles) else [path]
