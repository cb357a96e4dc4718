"""What the name of an array or a column says that it holds."""

import re

# "(s)", "[m/s]", "/s" or "_s", but not the number in "x(1)" or "x_1".
_UNIT = r"(\s*[(\[](?![\s\d.,+-]*[)\]]).*|\s*/\s*\D+|[_ ](in )?([mµunk]?[sm]|sec\w*|min|h|days?))?"
_TIME = re.compile(
    rf"(t|tt|ts|t_?(span|eval|vec|out)|(flow|solution|physical|sim)?[ _-]?times?"
    rf"|time_?(values?|whole|counter)){_UNIT}",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"row|col(umn)?|(time[ _-]?)?step|index|idx|id|iter(ation)?s?|(time|inner|outer)_iter"
    r"|date(time)?|timestamp|(node|cell|point|element)[ _-]?(id|number|no\.?)?|unnamed: 0|vtk\w+",
    re.IGNORECASE,
)
_POSITION = re.compile(
    r"(x|[xyzr][ _-]?(coord(inate)?|pos(ition)?)|(coord(inate)?s?|pos(ition)?)([ _:-]?[xyz012])?"
    r"|(points|cell ?centers?|structured coordinates)[ _:][xyz012]|points_magnitude|arc_length"
    rf"|lat(itude)?|lon(gitude)?){_UNIT}",
    re.IGNORECASE,
)
_FURTHER_AXIS = re.compile(rf"[yzr]{_UNIT}", re.IGNORECASE)
_MESH_WORDS = re.compile(
    r"mesh\w*|grid\w*|geom(etry)?|topology|coord(inate)?s?|nodes?|points|pts|vert(ice)?s|xyz?"
    r"|cells|elem(ent)?s?|faces|tri(angle)?s?|conn(ectivity)?|lat(itude)?|lon(gitude)?|mask",
    re.IGNORECASE,
)


def is_time(name: str) -> bool:
    """A capital T is more often a temperature."""
    return bool(_TIME.fullmatch(name)) and not re.match(r"T(?![A-Za-z])(?! ?[(\[]s[)\]])", name)


def is_mesh(name: str) -> bool:
    return any(map(_MESH_WORDS.fullmatch, re.findall(r"[A-Za-z]+", name)))


def is_coordinate(heading: str, first: bool) -> bool:
    """Whether a column holds times, counters or positions. y, z, r and T may be fields."""
    if first and (_FURTHER_AXIS.fullmatch(heading) or _TIME.fullmatch(heading)):
        return True
    return is_time(heading) or bool(_COUNTER.fullmatch(heading) or _POSITION.fullmatch(heading))


def coordinate_columns(headings: list[str]) -> list[int]:
    if len(set(headings)) < 2:
        return []
    found = [is_coordinate(heading, column == 0) for column, heading in enumerate(headings)]
    for column in range(1, len(headings)):
        if found[column - 1] and _FURTHER_AXIS.fullmatch(headings[column]):
            found[column] = not is_time(headings[column - 1])
    return [column for column, is_one in enumerate(found) if is_one]
