"""Hand our policy to Novomodelo, and take one of its policies as the end of a study of ours."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.files import reading
from jaxsddp.formats.novomodelo.conversion import is_novomodelo_case
from jaxsddp.formats.novomodelo.newave import converted, is_newave_deck
from jaxsddp.formats.novomodelo.policies import PolicyWriter, policy_folder, with_boundary
from jaxsddp.formats.novomodelo.records import Folder
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.output import contents, writing
from jaxsddp.formats.sheets.book import warn_of
from jaxsddp.hydro import Case
from jaxsddp.hydro.case import as_case
from jaxsddp.sddp.result import Training, as_training


def write_novomodelo_policy(
    training: Training, case: Case, target: str | Path, folder: str | Path, *, overwrite: bool = False
) -> None:
    """Write the cuts as a policy that Novomodelo can simulate, train on from, or take as a boundary.

    Args:
        training: What `train` returned.
        case: The case that it was trained on.
        target: The Novomodelo case or NEWAVE deck that the case came from, which gives the ids of the plants.
        folder: The policy's folder. Novomodelo looks for it under the name `policy` in its output.
        overwrite: Whether to replace a policy that is there.
    """
    training, folder = as_training(training), as_path(folder)
    with writing(folder):
        if folder.is_file() or (folder.is_dir() and contents(folder) and policy_folder(folder) != folder):
            raise InputError(f"{folder}: holds something other than a policy; name a new folder")
        if policy_folder(folder) and not overwrite:
            raise InputError(f"{folder}: holds a policy already; choose another name, or replace it with --force")
    with _registry(as_path(target)) as registry:
        PolicyWriter(training.policy, as_case(case), registry).write(folder, training.bound, training.iterations)


def with_novomodelo_cuts(case: Case, source: str | Path, policy: str | Path) -> Case:
    """Value what the last stage leaves by the cuts of a policy of Novomodelo.

    Args:
        case: The study to end.
        source: The Novomodelo case or NEWAVE deck that it came from, which gives the ids of the plants.
        policy: The folder of the policy, or the output of the run that made it. It must reach past the study's end.

    Returns:
        The case, with the cuts for the day on which it ends in place of its own end values.
    """
    with _registry(as_path(source)) as registry:
        if as_case(case).stages > len(registry.timeline.stages):
            raise InputError(f"{source}: has {len(registry.timeline.stages)} stages, and the study {case.stages}")
        ended = with_boundary(case, registry, as_path(policy))
        if refusals := registry.folder.refusals(whole=False):
            raise InputError("\n".join(refusals))
        warn_of(said.replace(str(registry.folder.path), str(source)) for said in registry.folder.warnings())
    return ended


@contextlib.contextmanager
def _registry(path: Path) -> Iterator[Registry]:
    with reading(path):
        is_case = is_novomodelo_case(path)
        if not (is_case or (path.is_dir() and is_newave_deck(path))):
            raise InputError(
                f"{path}: is not a Novomodelo case or a NEWAVE deck, whose ids a policy of Novomodelo uses"
            )
        with contextlib.nullcontext(path) if is_case else converted(path) as folder:
            yield Registry(Folder(folder), None)
