"""The `exact` command."""

import json

from jaxsddp.cli.options import (
    Case,
    Device,
    DropCoupling,
    EndCuts,
    EndStage,
    Fitted,
    Json,
    Openings,
    RelaxIntegers,
    Risk,
    Seed,
    Stages,
)


def exact(
    case: Case,
    stages: Stages = None,
    openings: Openings = None,
    seed: Seed = 0,
    risk: Risk = "",
    relax_integers: RelaxIntegers = False,
    drop_coupling: DropCoupling = False,
    fitted: Fitted = None,
    end_cuts: EndCuts = None,
    end_stage: EndStage = None,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Solve a small tree as one LP or MILP. The same case, size and seed give `train` the same tree."""
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.cli import specs
    from jaxsddp.evaluation import whole_tree

    use_devices(device)
    tree = {"stages": stages, "openings": specs.openings(openings), "seed": seed}
    problem, hydro = specs.posed(
        case, fitted, end_cuts, end_stage, relax_integers=relax_integers, drop_coupling=drop_coupling, **tree
    )
    value = whole_tree.exact(*specs.objective(risk, problem, hydro))
    print(json.dumps({"value": value}) if as_json else f"Optimal value {value:.12g}")
