"""Turns a treatment planning system's files into a problem file."""

import shlex
from pathlib import Path

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Choice
from supersplit.formats.disk import isolated, publishing
from supersplit.formats.disk.paths import Location, locate, reading
from supersplit.formats.native import problem_file
from supersplit.formats.plans import cort
from supersplit.formats.plans.matrad import workspace
from supersplit.formats.plans.matrad.conventions import PROGRAMS
from supersplit.formats.programs import linear_program


def import_case(
    source: Location,
    folder: Location,
    *,
    overwrite: bool = False,
    program: str | None = None,
    anonymous: bool = False,
) -> list[str]:
    """Write a matRad or pyRadPlan workspace, or a CORT folder, as a problem file.

    Parameters
    ----------
    source : str or path
        The .mat file, or the folder.
    folder : str or path
        Where problem.toml and its arrays go.
    overwrite : bool, default False
        Whether a different problem.toml there may be replaced.
    program : {"matrad", "pyradplan"}, optional
        Whose conventions apply. By default the workspace tells.
    anonymous : bool, default False
        Leave the CT's patient id and study out of the problem.

    Returns
    -------
    list of str
        The notes that head the problem file: its conventions, and its warnings.

    Raises
    ------
    InputError
        If the source cannot be read, or the file cannot or may not be written.
    """
    path = locate(source)
    if problem_file.suffix_of(path) in linear_program.DIALECTS:
        raise InputError(
            f"{path}: a linear or quadratic program needs no import; solve it as it is, with: "
            f"supersplit solve {shlex.quote(str(path))} --out result"
        )
    if program is not None:
        with within("program"):
            Choice(*PROGRAMS).check(program)
    publishing.check_writable(Path(folder))
    with isolated.shared_child():
        if path.is_dir():
            case = cort.read_case(path)
        else:
            with reading(path):
                case = workspace.read_case(path, program)
    if anonymous:
        case.plan = {key: v for key, v in case.plan.items() if key not in ("patient_id", "study")}
    with within(path):
        problem, comments = case.problem()
    problem_file.save(problem, folder, comments, overwrite=overwrite)
    return case.remarks
