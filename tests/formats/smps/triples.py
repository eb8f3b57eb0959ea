"""Problems in SMPS for the tests: two that are written out, and random ones with their own deterministic equivalent."""

import itertools

import highspy
import numpy as np

from tests.interop import depot

# A newsvendor buys at 1, and sells at 3 up to a demand of 2, 4 or 9. Buying 4 is best, and earns 3 * 3.4 - 4.
CORE = """\
NAME          PAPERS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    BUY       COST      1.0            BUDGET    1.0
    BUY       STOCK     -1.0
    SELL      COST      -3.0           STOCK     1.0
    SELL      DEMAND    1.0
RHS
    RHS       BUDGET    20.0           DEMAND    5.0
ENDATA
"""
TIME = """\
TIME          PAPERS
PERIODS       IMPLICIT
    BUY       BUDGET                   DAWN
    SELL      STOCK                    DAY
ENDATA
"""
STOCH = """\
STOCH         PAPERS
INDEP         DISCRETE
    RHS       DEMAND    2.0            DAY       0.3
    RHS       DEMAND    4.0            DAY       0.5
    RHS       DEMAND    9.0            DAY       0.2
ENDATA
"""
VALUE = -6.2


def save(folder, stoch=STOCH, core=CORE, time=TIME, endings=(".sto", ".cor", ".tim"), encoding="utf-8"):
    for ending, text in zip(endings, (stoch, core, time), strict=True):
        (folder / f"papers{ending}").write_bytes(text.encode(encoding))
    return folder / f"papers{endings[0]}"


def indented(lines):
    return "".join(f" {line}\n" for line in lines)


def depot_files(as_scenarios):
    """The depot that `Model`, linopy and Pyomo also describe. The core has its first week in every period."""
    first, rows, columns, sides, bounds = depot.WEEKS[0][0], ["N profit"], [], [], []
    for t in range(3):
        rows += [f"L load{t}", *(f"L balance{good}{t}" for good in depot.GOODS)]
        columns += ["M 'MARKER' 'INTORG'", f"trucks{t} profit -4 load{t} {-depot.TRUCK}", "M 'MARKER' 'INTEND'"]
        bounds += [f"UP B trucks{t} 3"]
        for good, price in zip(depot.GOODS, depot.PRICES, strict=True):
            row = f"balance{good}{t}"
            columns += [f"stock{good}{t} {row} 1", *[f"stock{good}{t} balance{good}{t + 1} -1"] * (t < 2)]
            columns += [f"bought{good}{t} profit {-first.cost} {row} -1", f"bought{good}{t} load{t} 1"]
            columns += [f"sold{good}{t} profit {price} {row} 1"]
            sides += [f"RHS {row} {depot.INITIAL[good]}"] * (t == 0)
            bounds += [f"UP B stock{good}{t} 8", f"UP B sold{good}{t} {first.demand}"]
    sections = {"OBJSENSE": ["MAX"], "ROWS": rows, "COLUMNS": columns, "RHS": sides, "BOUNDS": bounds}
    core = "NAME depot\n" + "".join(f"{name}\n{indented(lines)}" for name, lines in sections.items()) + "ENDATA\n"
    time = "TIME depot\nPERIODS\n" + indented(f"trucks{t} load{t} week{t}" for t in range(3)) + "ENDATA\n"

    def changes(t, opening):
        week = depot.WEEKS[t][opening]
        for good in depot.GOODS:
            yield f"bought{good}{t} profit {-week.cost}"
            yield f"UP B sold{good}{t} {week.demand}"
            yield f"stock{good}{t - 1} balance{good}{t} {-week.kept}"
            yield f"RHS balance{good}{t} {week.gift}"

    lines = []
    if as_scenarios:
        for a, b in itertools.product(range(2), range(3)):
            chance, branch = depot.CHANCES[1][a] * depot.CHANCES[2][b], f"s{a}0" if b else "'ROOT'"
            lines += [
                f"SC s{a}{b} {branch} {chance} week{2 if b else 1}",
                *(() if b else changes(1, a)),
                *changes(2, b),
            ]
    for t in () if as_scenarios else (1, 2):
        for opening, chance in enumerate(depot.CHANCES[t]):
            lines += [f"BL block{t} week{t} {chance}", *changes(t, opening)]
    return f"STOCH depot\n{'SCENARIOS' if as_scenarios else 'BLOCKS'} DISCRETE\n{indented(lines)}ENDATA\n", core, time


class RandomTriple:
    """Four periods with all three kinds of section. A number of the core goes by the two names that a record gives it.

    Rows read columns of any earlier period. Blocks tell of later periods, and scenarios inherit from their parents.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.columns = {f"{name}{t}": t for t in range(4) for name in "xyz"}
        self.rows = {f"{name}{t}": t for t in range(4) for name in "ab"}
        self.senses = {row: str(rng.choice(list("ELG"))) for row in self.rows}
        self.core = {(column, "cost"): self.number() for column in self.columns}
        self.core |= {("UP", column): 2 + abs(self.number()) for column in self.columns}
        self.core |= {("RHS", row): self.number() for row in [*self.rows, "cost"]}
        self.core |= {("RNG", row): self.number() for row in self.rows if rng.random() < 0.6}
        places = [
            (column, row) for column in self.columns for row in self.rows if self.columns[column] <= self.rows[row]
        ]
        self.core |= {place: self.number() for place in places if rng.random() < 0.4}
        self.free = [key for key in dict.fromkeys([*self.core, *places[::5]]) if self.period(key) > 0]
        rng.shuffle(self.free)
        self.lines, self.laws = [], []  # a law lists (chance, values, what is known in each period)
        self.scenarios()
        for name, rule in ("first", "REPLACE"), ("second", "ADD"):
            self.block(name, rule)
        self.variable()

    def number(self):
        return float(self.rng.integers(1, 40) * self.rng.choice([-0.1, 0.1]).round(1))

    def period(self, key):
        return 3 if key == ("RHS", "cost") else self.rows.get(key[1], self.columns.get(key[key[0] == "UP"]))

    def value(self, key):
        return abs(self.number()) if key[0] == "UP" else self.number()

    def line(self, key, *numbers):
        self.lines.append(" " + " ".join(map(str, [*(("UP", "BND", key[1]) if key[0] == "UP" else key), *numbers])))

    def scenarios(self):
        keys, law = [self.free.pop() for _ in range(12)], []
        self.lines.append("SCENARIOS DISCRETE")
        for number, chance in enumerate(self.rng.dirichlet(np.ones(4))):
            parent, branch = self.rng.integers(-1, number), self.rng.integers(1, 4)
            _, values, known = law[parent] if parent >= 0 else (0, {}, [None] * 4)
            changes = {key: self.value(key) for key in keys if self.period(key) >= branch and self.rng.random() < 0.6}
            self.lines.append(f" SC s{number} {f's{parent}' if parent >= 0 else 'ROOT'} {chance} t{branch}")
            for change in changes.items():
                self.line(*change)
            law.append((chance, values | changes, [*known[:branch], *[number] * (4 - branch)]))
        self.laws.append(law)

    def block(self, name, rule):
        keys, law = [self.free.pop() for _ in range(3)], []
        period = self.rng.integers(1, min(map(self.period, keys)) + 1)
        self.lines.append(f"BLOCKS DISCRETE {rule}")
        for number, chance in enumerate([0.25, 0.75]):
            self.lines.append(f" BL {name} t{period} {chance}")
            values = dict(law[0][1]) if law else {}
            for key in keys[number:]:
                self.line(key, value := self.value(key))
                values[key] = value + self.core.get(key, 0) * (rule == "ADD")
            law.append((chance, values, [number if t >= period else None for t in range(4)]))
        self.laws.append(law)

    def variable(self):
        key, law = self.free.pop(), []
        self.lines.append("INDEP DISCRETE MULTIPLY")
        for factor, chance in (0.5, 0.4), (2.0, 0.6):
            self.line(key, factor, chance)
            known = [factor if t >= self.period(key) else None for t in range(4)]
            law.append((chance, {key: factor * self.core.get(key, 0)}, known))
        self.laws.append(law)

    def files(self):
        """Each row has two costly slacks, so that every scenario is feasible."""
        lines = [
            "NAME random",
            "ROWS",
            " N cost",
            *(f" {sense} {row}" for row, sense in self.senses.items()),
            "COLUMNS",
        ]
        for column in self.columns:
            lines += [f" {column} {row} {value}" for (name, row), value in self.core.items() if name == column]
        lines += [f" {row}{sign} cost 9 {row} {sign}" for row in self.rows for sign in (-1, 1)]
        for header, name, start in ("RHS", "RHS", "RHS"), ("RANGES", "RNG", "RNG"), ("BOUNDS", "UP", "UP BND"):
            lines += [header, *(f" {start} {key[1]} {value}" for key, value in self.core.items() if key[0] == name)]
        columns = self.columns | {f"{row}{sign}": t for row, t in self.rows.items() for sign in (-1, 1)}
        time = ["TIME random", "PERIODS EXPLICIT", *(f" t{t}" for t in range(4))]
        for header, periods in ("ROWS", self.rows), ("COLUMNS", columns):
            time += [header, *(f" {name} t{t}" for name, t in periods.items())]
        return ["\n".join([*each, "ENDATA"]) for each in (["STOCH random", *self.lines], lines, time)]

    def optimum(self):
        """One copy of a period for each thing that can be known in it."""
        lp, copies, costs, constant = highspy.Highs(), {}, {}, 0.0
        lp.silent()
        for outcome in itertools.product(*self.laws):
            chance = np.prod([part[0] for part in outcome])
            data = self.core | {key: value for part in outcome for key, value in part[1].items()}
            constant -= chance * data["RHS", "cost"]
            x = {}
            for t in range(4):
                known = (t, *(part[2][t] for part in outcome))
                if known not in copies:
                    copies[known] = self.copy(lp, data, t, x)
                x |= copies[known]
                for name, variable in copies[known].items():
                    costs[variable.index] = costs.get(variable.index, 0) + chance * data.get((name, "cost"), 9)
        lp.changeColsCost(len(costs), list(costs), list(costs.values()))
        lp.run()
        return lp.getObjectiveValue() + constant

    def copy(self, lp, data, t, earlier):
        own = {name: lp.addVariable(ub=data["UP", name]) for name in self.columns if self.columns[name] == t}
        for row in (row for row in self.rows if self.rows[row] == t):
            own |= {f"{row}{sign}": lp.addVariable() for sign in (-1, 1)}
            total = own[f"{row}1"] - own[f"{row}-1"]
            for name, variable in (earlier | own).items():
                total = total + data.get((name, row), 0) * variable
            side, width = data["RHS", row], data.get(("RNG", row))
            reach = np.inf if width is None else abs(width)
            ends = {"L": (side - reach, side), "G": (side, side + reach), "E": sorted([side, side + (width or 0)])}
            lp.addConstr(total == list(ends[self.senses[row]]))
        return own
