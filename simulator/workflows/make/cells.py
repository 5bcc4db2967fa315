"""The LEF and the Liberty of a made-up 1.2 V process with three metals and a handful of cells."""

from dataclasses import dataclass

SITE_WIDTH, ROW_HEIGHT, RAIL_WIDTH = 0.4, 2.4, 0.2  # µm
VOLTS = 1.2
SLEWS, LOADS = (0.01, 0.1, 0.5), (0.001, 0.01, 0.1)  # ns and pF


@dataclass(frozen=True)
class StandardCell:
    sites: int
    inputs: tuple[str, ...] = ()
    function: str = ""  # of the output Y
    sense: str = "non_unate"
    pin_farads: float = 0.002  # pF
    delay: float = 0.0  # ns, with no load
    drive: float = 4.0  # ns for each pF
    energy: float = 0.0  # pJ for each toggle of the output

    def delay_at(self, slew: float, load: float) -> float:
        return self.delay + self.drive * load + slew / 5


CELLS = {
    "INV": StandardCell(2, ("A",), "!A", "negative_unate", delay=0.01, energy=0.002),
    "BUF": StandardCell(6, ("A",), "A", "positive_unate", pin_farads=0.004, delay=0.05, drive=1.0, energy=0.015),
    "NAND2": StandardCell(3, ("A", "B"), "!(A&B)", "negative_unate", delay=0.015, energy=0.003),
    "XOR2": StandardCell(6, ("A", "B"), "A^B", pin_farads=0.004, delay=0.04, energy=0.008),
    "DFF": StandardCell(14, ("CK", "D"), "IQ", delay=0.12, energy=0.012),
    "DECAP4": StandardCell(4),
    "DECAP8": StandardCell(8),
    "FILL1": StandardCell(1),
    "FILL4": StandardCell(4),
}

_LAYERS = (  # name, direction, width, ohms per square, and mA per µm: average, RMS
    ("M1", "HORIZONTAL", 0.1, 0.25, 2.0, 5.0),
    ("M2", "VERTICAL", 0.1, 0.12, 3.0, 7.0),
    ("M3", "HORIZONTAL", 0.4, 0.04, 7.0, 15.0),
)


def lef_text() -> str:
    lines = ["VERSION 5.8 ;", "UNITS DATABASE MICRONS 1000 ; END UNITS"]
    for k, (name, direction, width, ohms, average, rms) in enumerate(_LAYERS):
        if k:
            lines.append(
                f"LAYER V{k} TYPE CUT ; RESISTANCE {8 / k:g} ; DCCURRENTDENSITY AVERAGE {0.2 * k:g} ; END V{k}"
            )
        lines += [
            f"LAYER {name} TYPE ROUTING ; DIRECTION {direction} ; WIDTH {width} ; PITCH {2 * width} ;",
            f"  RESISTANCE RPERSQ {ohms} ; DCCURRENTDENSITY AVERAGE {average} ; ACCURRENTDENSITY RMS {rms} ;",
            f"END {name}",
        ]
    lines += [
        f"VIARULE VR{k} GENERATE LAYER M{k} ; ENCLOSURE 0.05 0.05 ; LAYER M{k + 1} ; ENCLOSURE 0.05 0.05 ;\n"
        f"  LAYER V{k} ; RECT -0.05 -0.05 0.05 0.05 ; SPACING 0.2 BY 0.2 ;\nEND VR{k}"
        for k in (1, 2)
    ]
    lines.append(f"SITE core CLASS CORE ; SIZE {SITE_WIDTH} BY {ROW_HEIGHT} ; END core")
    for name, cell in CELLS.items():
        width, kind = cell.sites * SITE_WIDTH, "CORE" if cell.inputs else "CORE SPACER"
        lines.append(f"MACRO {name} CLASS {kind} ; SIZE {width:g} BY {ROW_HEIGHT} ; SITE core ;")
        for pin, use, y in (("VDD", "POWER", ROW_HEIGHT), ("VSS", "GROUND", 0)):
            rail = f"RECT 0 {y - RAIL_WIDTH / 2:g} {width:g} {y + RAIL_WIDTH / 2:g}"
            lines.append(f"  PIN {pin} DIRECTION INOUT ; USE {use} ; PORT LAYER M1 ; {rail} ; END END {pin}")
        for k, pin in enumerate((*cell.inputs, "Y") if cell.inputs else ()):
            shape = f"RECT {k * SITE_WIDTH + 0.15:g} 0.8 {k * SITE_WIDTH + 0.25:g} 1.6"
            direction = "OUTPUT" if pin == "Y" else "INPUT"
            lines.append(f"  PIN {pin} DIRECTION {direction} ; PORT LAYER M1 ; {shape} ; END END {pin}")
        lines.append(f"END {name}")
    return "\n".join([*lines, "END LIBRARY", ""])


def liberty_text() -> str:
    axes = f'variable_2 : total_output_net_capacitance; index_1 ("{_row(SLEWS)}"); index_2 ("{_row(LOADS)}");'
    lines = [
        "library (example) {",
        f'  time_unit : "1ns"; voltage_unit : "1V"; leakage_power_unit : "1nW"; nom_voltage : {VOLTS};',
        "  capacitive_load_unit (1, pf);",
        f"  lu_table_template (delay) {{ variable_1 : input_net_transition;\n    {axes} }}",
        f"  power_lut_template (energy) {{ variable_1 : input_transition_time;\n    {axes} }}",
    ]
    for name, cell in CELLS.items():
        if not name.startswith("FILL"):
            lines += [f"  cell ({name}) {{", f"    cell_leakage_power : {cell.sites / 2};", *_pins(cell), "  }"]
    return "\n".join([*lines, "}", ""])


def _pins(cell: StandardCell) -> list[str]:
    def tables(kinds: tuple[str, str], template: str, values: list[list[float]]) -> list[str]:
        rows = ", ".join(f'"{_row(row)}"' for row in values)
        return [f"        {kind} ({template}) {{ values ({rows}); }}" for kind in kinds]

    lines, is_register = [], "CK" in cell.inputs
    if is_register:
        lines.append('    ff (IQ, IQN) { clocked_on : "CK"; next_state : "D"; }')
    for pin in cell.inputs:
        lines.append(f"    pin ({pin}) {{ direction : input; capacitance : {cell.pin_farads};")
        if pin == "CK":  # a register's clock costs energy whether or not its output toggles
            lines.append('      internal_power () { power (scalar) { values ("0.01"); } }')
        lines[-1] += " }"
    if not cell.inputs:
        return lines
    lines.append(f'    pin (Y) {{ direction : output; function : "{cell.function}";')
    delays = [[cell.delay_at(slew, load) for load in LOADS] for slew in SLEWS]
    slews = [[0.015 + 1.2 * cell.drive * load + slew / 10 for load in LOADS] for slew in SLEWS]
    energies = [[cell.energy * (1 + slew)] * len(LOADS) for slew in SLEWS]
    sense = "timing_type : rising_edge" if is_register else f"timing_sense : {cell.sense}"
    for pin in cell.inputs[: 1 if is_register else None]:
        lines += [
            f'      timing () {{ related_pin : "{pin}"; {sense};',
            *tables(("cell_rise", "cell_fall"), "delay", delays),
            *tables(("rise_transition", "fall_transition"), "delay", slews),
            "      }",
            f'      internal_power () {{ related_pin : "{pin}";',
            *tables(("rise_power", "fall_power"), "energy", energies),
            "      }",
        ]
    return [*lines, "    }"]


def _row(values: tuple[float, ...] | list[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
