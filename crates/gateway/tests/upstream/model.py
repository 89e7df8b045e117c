"""The address space that both upstream servers serve, as a NodeSet2 file and a list of what needs code.

Every name and value that the limited user may not see contains SECRET, so that a test can search raw bytes for it.
"""

from dataclasses import dataclass, field
from xml.sax.saxutils import escape

from asyncua import ua

SECRET = "Secret"
NAMESPACES = ["urn:example:plc", "urn:example:vendor"]
LIMITS = {
    "MaxNodesPerRead": 200,
    "MaxNodesPerWrite": 50,
    "MaxNodesPerBrowse": 100,
    "MaxNodesPerMethodCall": 10,
    "MaxMonitoredItemsPerCall": 100,
    "MaxNodesPerHistoryReadData": 5,
    "MaxNodesPerTranslateBrowsePathsToNodeIds": 20,
    "MaxNodesPerRegisterNodes": 20,
}

KETTLE, LAB = "Line1/Kettle", "SecretLab"
SETPOINT, LEVEL, SERIAL, RECIPE, CURVE, NOTE, START, OVERHEAT, GAIN = (
    f"{KETTLE}/{name}"
    for name in ("Setpoint", "Level", "Serial", "Recipe", "Curve", "Note", "Start", "Overheat", "SecretGain")
)
PASSCODE, SIGN_IN = "Line1/Password", "Line1/SignIn"
# Siblings whose browse names differ only in the namespace index.
LAMP, VENDOR_LAMP = f"{KETTLE}/Lamp", f"{KETTLE}/2:Lamp"
# Line2 organizes the pump too, and the lab organizes the valve.
PUMP, VALVE = "Line1/Pump", "Line1/Valve"
SPEED = "Line2/Mixer/Speed"
OVEN = f"{LAB}/SecretOven"
FORMULA, DOSE, PURGE, FIRE = (f"{OVEN}/Secret{name}" for name in ("Formula", "Dose", "Purge", "Fire"))
# The innermost folder organizes Loop again.
INNERMOST = "Line1/Loop/Inner/Innermost"
DEPTH = f"{INNERMOST}/Depth"
# The servers cut this variable off from its parent, since asyncua cannot import a node without one.
ORPHAN = "Line2/SecretOrphan"
ALARMS = {OVERHEAT: KETTLE, FIRE: OVEN}
HISTORIZED = [LEVEL, DOSE]

RECIPE_TYPE, RECIPE_ENCODING = "ns=2;i=3001", "ns=2;i=3002"
RECIPE_XML = f"""
<UADataType NodeId="{RECIPE_TYPE}" BrowseName="2:RecipeType"><DisplayName>RecipeType</DisplayName>
<References><Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
<Reference ReferenceType="i=38">{RECIPE_ENCODING}</Reference></References>
<Definition Name="2:RecipeType"><Field Name="Title" DataType="i=12"/><Field Name="Vessel" DataType="i=17"/>
<Field Name="Steps" DataType="i=11" ValueRank="1"/></Definition></UADataType>
<UAObject NodeId="{RECIPE_ENCODING}" BrowseName="Default Binary"><DisplayName>Default Binary</DisplayName>
<References><Reference ReferenceType="i=40">i=76</Reference>
<Reference ReferenceType="i=38" IsForward="false">{RECIPE_TYPE}</Reference></References></UAObject>
"""
TYPES = 'xmlns="http://opcfoundation.org/UA/2008/02/Types.xsd"'
ORGANIZES, HAS_COMPONENT, HAS_PROPERTY, HAS_TYPE = "i=35", "i=47", "i=46", "i=40"
HAS_EVENT_SOURCE, HAS_CAUSE = "i=36", "i=53"


@dataclass
class Entry:
    tag: str
    attributes: str
    body: str
    references: list[tuple[str, str, bool]] = field(default_factory=list)


class Model:
    """A small plant. Nodes are named by their path below Objects. `swap` exchanges the ids of pairs of nodes."""

    def __init__(self, tags: int = 250, swap: tuple[tuple[str, str], ...] = ()) -> None:
        self.entries: dict[str, Entry] = {}
        self.many = [f"Line1/Many/Tag{number}" for number in range(tags)]
        for path in ("Line1", "Line1/Many", "Line1/Loop", "Line1/Loop/Inner", INNERMOST, "Line2", LAB):
            self.add(path, "UAObject", ORGANIZES, "i=61")
        for path in (KETTLE, OVEN):
            self.add(path, "UAObject", ORGANIZES, "i=58", 'EventNotifier="1"')
            self.entries[path].references.append((HAS_EVENT_SOURCE, "i=2253", False))
        self.add("Line2/Mixer", "UAObject", ORGANIZES, "i=58")
        self.add_variables()
        for path in (START, PURGE):
            self.add_method(path, "Amount", "i=11")
        self.add_method(SIGN_IN, "Password", "i=12")
        for source, kind, target in [
            ("Line2", ORGANIZES, PUMP),
            (LAB, ORGANIZES, VALVE),
            (INNERMOST, ORGANIZES, "Line1/Loop"),
            (KETTLE, HAS_CAUSE, DOSE),
        ]:
            self.entries[source].references.append((kind, target, True))
        self.ids = {path: f"ns=1;i={50_000 + number}" for number, path in enumerate([*self.entries, *ALARMS])}
        self.ids |= {
            SPEED: "ns=2;s=Mixer.Speed",
            SERIAL: "ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a",
            NOTE: "ns=1;b=AAEC/w==",
        }
        for one, other in swap:
            self.ids[one], self.ids[other] = self.ids[other], self.ids[one]

    def add(self, path: str, tag: str, by: str, kind: str | None, attributes: str = "", body: str = "") -> None:
        references = [(by, path.rpartition("/")[0] or "i=85", False)]
        self.entries[path] = Entry(tag, attributes, body, references + ([(HAS_TYPE, kind, True)] if kind else []))

    def add_variable(self, path: str, data_type: str, value: str = "", access: int = 3, more: str = "") -> None:
        attributes = f'DataType="{data_type}" AccessLevel="{access}" UserAccessLevel="{access}" {more}'
        self.add(path, "UAVariable", HAS_COMPONENT, "i=63", attributes, value and f"<Value>{value}</Value>")

    def add_variables(self) -> None:
        numbers = [SETPOINT, LEVEL, LAMP, VENDOR_LAMP, PUMP, VALVE, SPEED, DOSE, DEPTH, *self.many]
        for number, path in enumerate(numbers):
            access = 7 if path in HISTORIZED else 3
            self.add_variable(path, "i=11", f"<Double {TYPES}>{number}.5</Double>", access)
        texts = {
            SERIAL: "K-100",
            NOTE: "none",
            PASSCODE: "none",
            GAIN: "Secret gain",
            FORMULA: "Secret formula",
            ORPHAN: "Secret orphan",
        }
        for path, text in texts.items():
            self.add_variable(path, "i=12", f"<String {TYPES}>{text}</String>", 1 if path == SERIAL else 3)
        self.add_variable(CURVE, "i=11", more='ValueRank="1" ArrayDimensions="0"')
        self.add_variable(RECIPE, RECIPE_TYPE)

    def add_method(self, path: str, name: str, data_type: str) -> None:
        """A method with one argument, which it returns doubled."""
        self.add(path, "UAMethod", HAS_COMPONENT, None)
        argument = (
            f"<Name>{name}</Name><DataType><Identifier>{data_type}</Identifier></DataType><ValueRank>-1</ValueRank>"
        )
        wrapped = f"<TypeId><Identifier>i=297</Identifier></TypeId><Body><Argument>{argument}</Argument></Body>"
        value = f"<ListOfExtensionObject {TYPES}><ExtensionObject>{wrapped}</ExtensionObject></ListOfExtensionObject>"
        for part in ("0:InputArguments", "0:OutputArguments"):
            attributes = 'DataType="i=296" ValueRank="1" ArrayDimensions="1"'
            self.add(f"{path}/{part}", "UAVariable", HAS_PROPERTY, "i=68", attributes, f"<Value>{value}</Value>")

    def id(self, path: str) -> ua.NodeId:
        return ua.NodeId.from_string(self.ids[path])

    def nodeset(self) -> str:
        uris = "".join(f"<Uri>{uri}</Uri>" for uri in NAMESPACES)
        lines = ['<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">']
        lines += [f"<NamespaceUris>{uris}</NamespaceUris><Aliases/>", RECIPE_XML]
        for path, entry in self.entries.items():
            name = browse_name(path)
            references = "".join(
                f'<Reference ReferenceType="{kind}" IsForward="{str(forward).lower()}">{self.ids.get(to, to)}</Reference>'
                for kind, to, forward in entry.references
            )
            lines.append(
                f'<{entry.tag} NodeId="{self.ids[path]}" BrowseName="{name.to_string()}" {entry.attributes}>'
                f"<DisplayName>{escape(name.Name)}</DisplayName><References>{references}</References>"
                f"{entry.body}</{entry.tag}>"
            )
        return "\n".join([*lines, "</UANodeSet>"])

    def behaviour(self) -> dict[str, object]:
        """What a NodeSet cannot say."""
        return {
            "application": NAMESPACES[0],
            "orphan": {"id": self.ids[ORPHAN], "parent": self.ids["Line2"]},
            "curve": self.ids[CURVE],
            "recipe": {"id": self.ids[RECIPE], "type": RECIPE_TYPE, "vessel": self.ids[SPEED]},
            "methods": [self.ids[START], self.ids[PURGE]],
            "historized": [self.ids[path] for path in HISTORIZED],
            "alarms": [
                {"id": self.ids[path], "name": browse_name(path).Name, "source": self.ids[source]}
                for path, source in ALARMS.items()
            ],
        }


def browse_name(path: str) -> ua.QualifiedName:
    index, _, name = path.rpartition("/")[2].rpartition(":")
    return ua.QualifiedName(name, int(index or 1))
