"""A Novomodelo or Cobre case as one of ours."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.novomodelo.buses import Buses
from jaxsddp.formats.novomodelo.differences import warn_of_its_cuts, with_water_slacks
from jaxsddp.formats.novomodelo.expressions import CONSTRAINTS
from jaxsddp.formats.novomodelo.feeders import feeder_constraints, feeder_links
from jaxsddp.formats.novomodelo.generic import constrains_deficit, read_constraints
from jaxsddp.formats.novomodelo.hydrology import with_inflows
from jaxsddp.formats.novomodelo.policies import with_boundary
from jaxsddp.formats.novomodelo.power import read_contracts, read_lines, read_sources, read_thermals
from jaxsddp.formats.novomodelo.productivity import MODELS
from jaxsddp.formats.novomodelo.records import Folder
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import STAGES
from jaxsddp.formats.novomodelo.variables import Variables
from jaxsddp.formats.novomodelo.waters import Waters
from jaxsddp.formats.novomodelo.waterways import plant_constraints, read_diversions, read_pumps
from jaxsddp.hydro import Case, System
from jaxsddp.hydro.checks.faults import find_faults

VERSIONS = {"novomodelo": "0.23", "cobre": "0.18"}
MANIFEST, METADATA = "conversion_manifest.json", "training/metadata.json"


def is_novomodelo_case(path: Path) -> bool:
    return (path / "config.json").is_file() and (path / STAGES).is_file()


def read_novomodelo(path: Path, faults: Faults, fitted: Path | None = None) -> Case:
    """With `fitted`, that solver's output folder gives the planes, evaporation, inflow model and openings."""
    folder, output = Folder(path), fitted and Folder(fitted)
    if output and not (output.path / "stochastic").is_dir():
        advice = 'name the output of a run with "exports": {"stochastic": true} in its config.json'
        raise InputError(f"{output.path}: has no folder named stochastic; {advice}")
    _check_versions(folder, output or None)
    registry = Registry(folder, output or None)
    with folder.blaming("config.json"):
        _check_settings(registry)
    with folder.blaming(registry.hydros.file):
        waters = Waters(registry)
    system = _system(registry, waters)
    case = replace(registry.timeline.frame, system=system, scale_planes_on_grid=bool(system.curves))
    with folder.blaming(registry.boundary_file):
        case = with_inflows(case, registry)
    with folder.blaming("config.json"):
        if boundary := registry.config.part("policy").get("boundary"):
            case = with_boundary(case, registry, path / boundary["path"], strict=boundary.get("strict", False))
    faults.messages += folder.refusals() + (output.refusals(whole=False) if output else [])
    faults.refuse()
    faults.messages += [f"{path}: {fault}" for fault in find_faults(case)]
    faults.refuse()
    case = with_water_slacks(case, registry, waters)
    warn_of_its_cuts(case, registry)
    faults.skipped += folder.warnings() + (output.warnings() if output else [])
    return _from_brazil(case, folder.plain(MANIFEST).get("study_months")) if folder.has(MANIFEST) else case


def _from_brazil(case: Case, months: object) -> Case:
    """The converter tells how many stages are the study, but only if it was told."""
    studied = months if isinstance(months, int) and months < case.stages else None
    return replace(case, units=replace(case.units, money="R$"), study_stages=studied)


def _check_versions(folder: Folder, output: Folder | None) -> None:
    """A case states no version of its own, but its converter, its schema's address or its output may."""
    stated = []
    if folder.has(MANIFEST):
        manifest = folder.plain(MANIFEST)
        stated += [(folder.path / MANIFEST, name, manifest.get(f"min_{name}_version")) for name in VERSIONS]
    if tag := re.search(
        r"/(novomodelo|cobre)/(?:refs/tags/)?v?(\d+\.\d+)", str(folder.plain("config.json").get("$schema"))
    ):
        stated.append((folder.path / "config.json", tag[1], tag[2]))
    if output and output.has(METADATA):
        metadata = output.plain(METADATA)
        version = metadata.get("software_version") or metadata.get("cobre_version")
        stated.append((output.path / METADATA, str(metadata.get("software", "cobre")), version))
    for place, program, version in stated:
        if version and str(version).split(".")[:2] != VERSIONS.get(program, "").split("."):
            known = " and ".join(f"{name.title()} {number}" for name, number in VERSIONS.items())
            raise InputError(f"{place}: is for {program.title()} {version}, and this jaxsddp reads {known}")


def _check_settings(case: Registry) -> None:
    """Most say how that program trains and what it writes, which is no part of the problem."""
    config = case.config
    config.part("modeling").ignore("cost_scale_factor")
    config.ignore("training", "simulation", "exports", "policy", "upper_bound_evaluation")


def _system(case: Registry, waters: Waters) -> System:
    blaming, time = case.folder.blaming, case.timeline
    with blaming(CONSTRAINTS):
        is_constrained = constrains_deficit(case)
    with blaming(case.buses.file):
        buses = Buses(case)
        regions = buses.regions()
        deficit = buses.tiers()
        beyond_load = buses.deficit_beyond_load(is_constrained)
    with blaming(case.lines.file):
        links = read_lines(case)
    with blaming(case.thermals.file):
        thermal = read_thermals(case)
    with blaming(case.contracts.file):
        contracts = read_contracts(case)
    with blaming(case.sources.file):
        renewables = read_sources(case)
    with blaming(case.hydros.file):
        hydro, planes, curves = waters.plants()
        diversions = read_diversions(case, waters)
        constraints = [*plant_constraints(case, waters), *feeder_constraints(case, waters)]
        links += feeder_links(case)
    with blaming(case.pumps.file):
        pumps = read_pumps(case)
    with blaming(CONSTRAINTS):
        constraints += read_constraints(case, Variables(case, buses, waters))
    for name in dict.fromkeys(point.plant for point in curves):
        case.folder.warn(MODELS, "without --fitted, the production planes are our own fit", name)
    blocks = time.block_parts()
    return System(
        regions,
        hydro,
        deficit,
        thermal + contracts + beyond_load,
        renewables,
        links,
        tuple(time.changes),
        blocks,
        channels=diversions + pumps,
        planes=planes,
        curves=curves,
        constraints=tuple(constraints),
    )
