"""An FMU's modelDescription.xml. Its value references are those of `templates/fmu.c`."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxrom.codegen.c_files import describe_range
from jaxrom.codegen.model import ExportedModel, Scalars
from jaxrom.codegen.text import printable, unique

# A solver for model exchange should add little to the reduced model's own error.
_TOLERANCE = 1e-6


class _Variable(NamedTuple):
    """`role` and `real` are the attributes of its two elements."""

    name: str
    role: dict[str, Any]
    real: dict[str, Any]


def has_model_exchange(model: ExportedModel) -> bool:
    """A steady model has no states, and so needs no rate."""
    return model.dynamics is None or model.has_rate


def model_description(
    model: ExportedModel,
    title: str,
    name: str,
    guid: str,
    sources: Sequence[str],
    has_feedthrough: bool,
) -> bytes:
    root = ElementTree.Element("fmiModelDescription")
    _set(root, fmiVersion="2.0", modelName=title, guid=guid, description=" ".join(model.summary))
    _set(root, generationTool="jaxrom", variableNamingConvention="flat", numberOfEventIndicators=0)
    interfaces = {
        "ModelExchange": {"completedIntegratorStepNotNeeded": "true"},
        "CoSimulation": {"canHandleVariableCommunicationStepSize": "true"},
    }
    for interface, own in list(interfaces.items())[not has_model_exchange(model) :]:
        both = {"canNotUseMemoryManagementFunctions": "true", "canGetAndSetFMUstate": "true"}
        files = _add(_add(root, interface, modelIdentifier=name, **both, **own), "SourceFiles")
        for source in sources:
            _add(files, "File", name=source)
    categories = _add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        _add(categories, "Category", name=category)
    (start, stop), dt = (model.dynamics.span, model.dynamics.dt) if model.dynamics else ((0, 1), 1)
    _add(
        root, "DefaultExperiment", startTime=start, stopTime=stop, tolerance=_TOLERANCE, stepSize=dt
    )

    kinds = _variables(model)
    variables = [variable for kind in kinds for variable in kind]
    listed = _add(root, "ModelVariables")
    names = unique(printable(variable.name) for variable in variables)
    for reference, (variable, own_name) in enumerate(zip(variables, names, strict=True)):
        scalar = _add(listed, "ScalarVariable", name=own_name, valueReference=reference)
        _set(scalar, **variable.role)
        _add(scalar, "Real", **variable.real)
    _add_structure(root, list(map(len, kinds)), has_feedthrough)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)  # type: ignore[no-any-return]


def _variables(model: ExportedModel) -> list[list[_Variable]]:
    """Parameters, inputs, outputs, coordinates, their rates, and time."""

    def given(scalars: Scalars, **role: str) -> list[_Variable]:
        return [
            _Variable(name, role | {"description": describe_range(low, high)}, {"start": start})
            for name, start, low, high in zip(*scalars, strict=True)
        ]

    parameters = given(model.parameters, causality="parameter", variability="tunable")
    inputs = given(model.inputs, causality="input")
    outputs = [_Variable(name, {"causality": "output"}, {}) for name in model.output_names]
    about = {"description": "a reduced coordinate"}
    states = [_Variable(f"a[{i}]", about, {"nominal": x}) for i, x in enumerate(model.nominal)]
    first = len(parameters + inputs + outputs) + 1  # The standard counts variables from 1.
    rates = [
        _Variable(f"der({x.name})", {}, {"derivative": first + i}) for i, x in enumerate(states)
    ]
    time = _Variable("time", {"causality": "independent"}, {})
    return [parameters, inputs, outputs, states, rates if model.has_rate else [], [time]]


def _add_structure(root: ElementTree.Element, counts: list[int], has_feedthrough: bool) -> None:
    numbers = iter(range(1, sum(counts) + 1))
    _, _, outputs, states, rates, time = ([next(numbers) for _ in range(n)] for n in counts)
    states = states if rates else []
    # With no list, an importer assumes that outputs read the inputs, and sees an algebraic loop.
    reads = {} if has_feedthrough else {"dependencies": " ".join(map(str, states + time))}
    structure = _add(root, "ModelStructure")
    for part, unknowns, attributes in [
        ("Outputs", outputs, reads),
        ("Derivatives", rates, {}),
        ("InitialUnknowns", outputs + states + rates, {}),
    ]:
        if unknowns:  # The schema allows no empty list.
            element = _add(structure, part)
            for index in unknowns:
                _add(element, "Unknown", index=index, **attributes)


def _add(parent: ElementTree.Element, tag: str, /, **attributes: Any) -> ElementTree.Element:
    return _set(ElementTree.SubElement(parent, tag), **attributes)


def _set(element: ElementTree.Element, /, **attributes: Any) -> ElementTree.Element:
    element.attrib |= {key: printable(str(value)) for key, value in attributes.items()}
    return element
