"""A deck as written: its statements sorted into the top level, subcircuits and settings."""

from collections.abc import Callable, Mapping

from simulator.errors import InputError
from simulator.netlist.spice.definitions import Definition, Instance
from simulator.netlist.spice.elements import UNSUPPORTED_ELEMENTS, Element, parse_model, split_call, split_element
from simulator.netlist.spice.files import Files
from simulator.netlist.spice.limits import MAX_NESTING
from simulator.netlist.spice.notes import Notes
from simulator.netlist.spice.scanner import LETTERS
from simulator.netlist.spice.statements import Statement
from simulator.netlist.spice.table import GROUND_NAMES, Table

OUTPUTS = (".print", ".plot", ".probe", ".save", ".graph")
OPTIONS = (".options", ".option", ".opti", ".opt", ".opts")
OTHER_ANALYSES = (".ac", ".dc", ".noise", ".tf", ".sens", ".pz", ".disto")
PARAMETERS = (".param", ".params", ".parameter", ".parameters", ".global_param")
SETTINGS = (".tran", ".temp", *OPTIONS, *OTHER_ANALYSES)
_IGNORED = (
    *(".width", ".nodeset", ".backanno", ".measure", ".meas", ".four", ".fft", ".protect", ".prot", ".unprotect"),
    *(".unprot", ".csparam", ".result", ".watch"),
)
_REFUSED = {
    ".step": "Run each value on its own, or list the values as scenarios for gridmor sweep",
    ".data": "List the values as scenarios for gridmor sweep",
    ".alter": "Make each alteration a deck of its own",
}


class Deck:
    new_body = Definition
    rewrites = False  # whether the walk must hand over every line that might count, each as a statement

    def __init__(self, path: str, overrides: Mapping[str, float]) -> None:
        self.files, self.table, self.notes = Files(path), Table(), Notes()
        self.overrides = overrides
        self.title = ""
        self.top = self.new_body()
        self.definitions: list[Definition] = []
        self.grounds: tuple[str, ...] = GROUND_NAMES[:3]
        self.global_nodes: list[str] = []
        self.settings: list[Statement] = []  # read once every parameter is known
        self.conditions: list[tuple[Statement, bool]] = []  # each .if that was tested, and how it came out
        self.control_tran: Statement | None = None
        self._open = [self.top]
        self._handlers: dict[str, Callable[[Statement], None]] = {
            **dict.fromkeys((".subckt", ".macro"), self._open_subcircuit),
            **dict.fromkeys((".ends", ".eom"), self._close_subcircuit),
            **dict.fromkeys(PARAMETERS, self._add_parameters),
            **dict.fromkeys((".ic", ".dcvolt", *OUTPUTS), self._add_reference),
            **dict.fromkeys(SETTINGS, self.settings.append),
            **dict.fromkeys(_IGNORED, self._ignore),
            ".func": lambda statement: self.body.declarations.add_function(statement.arguments),
            ".global": lambda statement: self.global_nodes.extend(split_call(statement.arguments)[0]),
            ".model": self._add_model,
            ".connect": self._connect,
            ".preprocess": self._preprocess,
            ".title": self._set_title,
            ".op": lambda statement: None,
        }

    @property
    def body(self) -> Definition:
        """Where statements go now."""
        return self._open[-1]

    def knows(self, directive: str) -> bool:
        return directive in self._handlers or directive in _REFUSED

    def add(self, statement: Statement) -> None:
        try:
            self._add(statement, statement.keyword)
        except ValueError as error:
            if self.body is self.top or statement.text[0] == ".":
                raise statement.refusal(error) from None
            self.body.fault = self.body.fault or statement.refusal(error)

    def add_command(self, statement: Statement) -> None:
        """Take a line of a .control block."""
        if statement.keyword == "tran":
            self.control_tran = statement
        elif statement.keyword in ("alter", "alterparam", "altermod"):
            raise statement.refusal(
                "this command changes the circuit, and .control is never run. Make the change in the deck"
            )

    def find_include(self, statement: Statement, name: str) -> str | None:
        """The path of a file that the statement includes, or None to go on without it."""
        return self.files.find(name, statement.file)

    def close(self) -> None:
        if self.body is not self.top:
            raise InputError(f"{self.body.place}: .subckt {self.body.name} is never closed. Add .ends after its body.")

    def _add(self, statement: Statement, keyword: str) -> None:
        letter = keyword[0]
        if letter == "x":
            self._add_instance(statement)
        elif letter in LETTERS:
            self._add_element(split_element(statement.text), statement)
        elif letter == "k":
            self._add_reference(statement)
        elif keyword in self._handlers:
            self._handlers[keyword](statement)
        elif letter == ".":
            cure = _REFUSED.get(keyword, "Check its spelling, or remove it if it changes no voltage")
            raise ValueError(f"this directive is not supported. {cure}")
        elif letter in UNSUPPORTED_ELEMENTS:
            raise ValueError(
                f"this is {UNSUPPORTED_ELEMENTS[letter]}, and only R, C, L, K, V, I and X elements can be simulated. "
                "Replace it with those, such as a current source for a load; if it is a comment, start it with *"
            )
        elif letter == "+":
            raise ValueError("this line continues nothing. Remove it, or restore the line before it")
        else:
            raise ValueError("this is neither an element nor a directive. If it is a comment, start it with *")

    def _add_element(self, element: Element, statement: Statement) -> None:
        row = self.table.add_element(element, self.files.index(statement.file), statement.line)
        self.body.add_rows(row, row + 1)

    def _add_instance(self, statement: Statement) -> None:
        words, parameters = split_call(statement.text)
        if len(words) < 2:
            raise ValueError("this instance names no subcircuit. Write: Xname nodes... subcircuit")
        name, *pins, subcircuit = words
        if pins[-1:] == ["/"]:  # CDL
            pins.pop()
        body = self.body
        body.instances.append(Instance(name, pins, subcircuit, parameters, body.element_count, statement.place))

    def _add_reference(self, statement: Statement) -> None:
        self.body.references.append((statement, self.body.element_count))

    def _add_parameters(self, statement: Statement) -> None:
        self.body.declarations.add_parameters(statement.arguments, statement.place, self.notes)

    def _add_model(self, statement: Statement) -> None:
        name, model = parse_model(statement.arguments, statement.place)
        earlier = self.body.models.maps[0].setdefault(name, model)
        if earlier[:2] != model[:2]:
            self.notes.add(f"{statement.place}: {name}", "a model is defined again; the first definition holds")

    def _open_subcircuit(self, statement: Statement) -> None:
        words, parameters = split_call(statement.arguments)
        if not words:
            raise ValueError("this subcircuit has no name. Write: .subckt name pins...")
        if len(self._open) > MAX_NESTING:
            raise ValueError(f"definitions are nested past the limit of {MAX_NESTING}. Check for a missing .ends")
        outer = self.body
        definition = self.new_body(words[0], words[1:], statement.place)
        definition.subcircuits, definition.models = outer.subcircuits.new_child(), outer.models.new_child()
        if not self.rewrites:  # another simulator may understand them
            definition.declarations.add_parameters(parameters, statement.place)
        earlier = outer.subcircuits.maps[0].setdefault(definition.name, definition)
        if earlier is definition:
            self.definitions.append(definition)
        elif earlier.place != definition.place:  # else one file was included twice
            self.notes.add(f"{statement.place}: {definition.name}", "a subcircuit is defined again; the first holds")
        self._open.append(definition)

    def _close_subcircuit(self, statement: Statement) -> None:
        if self.body is self.top:
            raise ValueError("no subcircuit is open here. Remove it, or write .end to end the deck")
        if statement.arguments.lower().split()[:1] not in ([], [self.body.name]):
            self.notes.add(statement.place, "an .ends names another subcircuit than the one that it closes")
        self._open.pop()

    def _connect(self, statement: Statement) -> None:
        nodes = statement.arguments.lower().split()
        if len(nodes) != 2:
            raise ValueError("this needs two nodes. Write: .connect node node")
        self._add_element(Element(f"r.connect.{self.body.element_count}", nodes[0], nodes[1], "0"), statement)

    def _preprocess(self, statement: Statement) -> None:
        action, *choice = statement.arguments.lower().split() or [""]
        if action == "replaceground" and choice in (["true"], ["false"]):
            self.grounds = GROUND_NAMES if choice == ["true"] else GROUND_NAMES[:3]
        elif not action.startswith("removeunused"):  # that drops only elements whose two nodes are one
            raise ValueError("only replaceground true|false and removeunused are supported. Remove it")

    def _set_title(self, statement: Statement) -> None:
        self.title = statement.arguments.strip("'\"")

    def _ignore(self, statement: Statement) -> None:
        self.notes.add(statement.place, f"{statement.keyword} changes no voltage, and was ignored")
