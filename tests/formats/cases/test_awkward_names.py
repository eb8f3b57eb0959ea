"""A case that we wrote reads back the same, and one that a person retyped does too or is refused for a named cause."""

import calendar
import csv
import os
import random
import re
import warnings

import numpy as np
import pytest

from jaxsddp.errors import InputError
from jaxsddp.formats import load_case, read_history, write_case, write_history
from jaxsddp.formats.cases.lookup import review_case
from jaxsddp.hydro import (
    Battery,
    Block,
    Calendar,
    Case,
    Change,
    Channel,
    Constraint,
    DeficitTier,
    EndValue,
    Hydro,
    Junction,
    Link,
    Region,
    Renewable,
    System,
    Thermal,
    Units,
)
from jaxsddp.inflows import Historical, History
from tests.hydro.cases import assert_same

SEEDS = range(int(os.environ.get("JAXSDDP_SEEDS", 8)))
LISTED = (
    "Total|TOTAL|Soma|Total gas|Max|Max thermal|min|Mean|Média|Annual|Rule 7: coal|Source|Source: wind|Note:|"
    "Fonte: ONS|# 4|#4|* new|(a) old|NA|n/a|none|-|NaN|#N/A|=A1|+1|@x|'t Hoog|'Total|1|2|12|2027|1,5|1.234|1e3|"
    "5%|01/02/2027|Jan|Mar|May|year|month|week|day|date|time|stage|opening|months_before|name|region|site|flow|"
    'value|notes|MW|m|unit|m3/s|A (MW)|A (m3/s)|A|a|Furnas (MG)|a;b;c|a, b|a "b"|Unit 1 2|site: x|intercept|'
    "São João|水库|inf|true"
)
NAMES = LISTED.split("|")
IN_OTHER_UNITS = {"MW": ("kW", 1000), "hm3": ("m3", 1e6), "m3/s": ("l/s", 1000)}


def awkward_case(chance):
    """In each table the third row's figures are the sums of the first two, or their maxima."""

    def names():
        return chance.sample(NAMES, 3)

    sizes = chance.choice([(1.0, 2.0, 3.0), (1.125, 2.25, 2.25)])
    regions, sites, lakes, plants, blocks = names(), names(), names(), names(), names()
    flows = np.random.default_rng(0).integers(1, 90, (2, 12, 1)) * np.array(sizes) + [0, 7, 7] * np.arange(12)[:, None]
    forks = [name for name in names() if name not in lakes]
    first = chance.randrange(2, 10)
    system = System(
        regions=tuple(Region(name, (10 * size,) * 12, size / 100) for name, size in zip(regions, sizes, strict=True)),
        hydro=tuple(
            Hydro(
                name, regions[0], size, size, 9 * size, inflow=site, downstream=lakes[0] if name != lakes[0] else None
            )
            for name, site, size in zip(lakes, sites, sizes, strict=True)
        ),
        junctions=tuple(map(Junction, forks)),
        channels=tuple(Channel(name, name, cost=size) for name, size in zip(forks, sizes, strict=False)),
        thermal=tuple(Thermal(name, regions[1], size, size) for name, size in zip(plants, sizes, strict=True)),
        renewables=tuple(
            Renewable(name, regions[2], size, (size / 4,) * 12) for name, size in zip(names(), sizes, strict=True)
        ),
        batteries=tuple(Battery(name, regions[0], size, size) for name, size in zip(names(), sizes, strict=True)),
        deficit=tuple(DeficitTier(name, size / 8, 100 * size) for name, size in zip(names(), sizes, strict=True)),
        blocks=tuple(map(Block, blocks, sizes)),
        links=tuple(Link(*regions[:2], size, label=name) for name, size in zip(names(), sizes, strict=True)),
        constraints=tuple(
            Constraint(name, f"thermal[{plant}]", upper=size, block=chance.choice([None, *blocks]))
            for name, plant, size in zip(names(), plants, sizes, strict=True)
        ),
        end_values=tuple(EndValue(size, size, name) for name, size in zip(lakes, sizes, strict=True)),
        changes=tuple(
            Change("thermal", name, "capacity", size, first + later, first + chance.randrange(2, 9))
            for later, (name, size) in enumerate(zip(plants, sizes, strict=True))
        ),
    )
    return Case(
        chance.choice(NAMES),
        system,
        Historical(tuple(sites), flows),
        stages=20,
        openings=(2,),
        start_year=2027,
        history=History(tuple(sites), flows, 2001, "m3/s"),
        recent_inflows=((1.0, 2.0, 3.0),) * 3,
        units=Units(physical=True),
        calendar=chance.choice([Calendar(), Calendar("week"), Calendar(days=(3.0, 10.0))]),
    )


@pytest.mark.parametrize("name", ["case", pytest.param("case.xlsx", marks=pytest.mark.slow)])
def test_a_written_case_reads_back_the_same_whatever_its_names(tmp_path, name):
    for seed in SEEDS:
        case = awkward_case(random.Random(seed))
        write_case(case, path := tmp_path / f"{seed}{name}")
        with warnings.catch_warnings(action="error", category=UserWarning):
            copy = load_case(path)
        assert copy.system == case.system, path
        assert_same(copy, case)


@pytest.mark.parametrize("others", [(), ("North", "South")])
def test_a_written_history_reads_back_whatever_its_sites_are_called(tmp_path, others):
    flows = np.random.default_rng(0).uniform(1, 9, (1, 12, 3))
    flows[..., 2] = flows[..., :2].sum(axis=2)
    for name in NAMES:
        history = History((*others, name), flows[..., : len(others) + 1], 2001)
        write_history(history, tmp_path / "h.csv")
        assert_same(read_history(tmp_path / "h.csv"), history)


def retype(path, chance):
    """Spell a table's dates and units as a person might. Return whether anything in it is open to two readings."""
    lines = [line for line in path.read_text(encoding="utf-8-sig").splitlines() if not line.startswith("# ")]
    header, *rows = csv.reader(lines)
    spelling, days = chance.choice(["{d:02}/{m:02}/{y}", "{m}/{d}/{y}", "{d}.{m}.{y}", "{d} {name} {y}"]), []
    for column, title in enumerate(header):
        stem, _, unit = title.removesuffix(")").rpartition(" (")
        if path.stem in ("changes", "constraints") and title in ("value", "upper"):
            stem, unit = title, "MW"
        if unit in IN_OTHER_UNITS and chance.random() < 0.5:
            header[column], size = f"{stem} ({IN_OTHER_UNITS[unit][0]})", IN_OTHER_UNITS[unit][1]
            for row in rows:
                row[column] = row[column] and f"{float(row[column]) * size:.0f}"
        for row in rows if title in ("from", "until") and path.stem == "changes" else ():
            if date := re.fullmatch(r"(\d{4})-(\d\d)(?:-(\d\d))?", row[column]):
                year, month, day = int(date[1]), int(date[2]), int(date[3] or chance.randrange(1, 15))
                row[column] = spelling.format(y=year, m=month, d=day, name=calendar.month_abbr[month])
                days.append(day)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return bool(days) and max(days) <= 12 and "name" not in spelling


@pytest.mark.slow
def test_retyped_dates_and_units_give_the_same_problem_or_name_the_option(tmp_path):
    for seed in SEEDS:
        case = awkward_case(chance := random.Random(seed))
        write_case(case, folder := tmp_path / str(seed))
        is_open = [retype(folder / f"{name}.csv", chance) for name in ("changes", "constraints", "hydro", "thermal")]
        try:
            copy = review_case(folder)[0]
        except InputError as error:
            assert any(is_open) and "`changes.date_order`" in str(error), folder
        else:
            assert copy.system == case.system, folder
            assert_same(copy.problem(3), case.problem(3))
