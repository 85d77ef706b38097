"""The commands that make one file from another: `example`, `import`, `export` and `report`."""

import shlex
import tempfile
from pathlib import Path

import click

from supersplit.core.errors import InputError
from supersplit_client.cli.output import log, say

_PROBLEM = "problem.toml"
_anonymous_flag = click.option(
    "--anonymous", is_flag=True, help="Leave out the CT's patient id and study."
)
_overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Replace a problem.toml that differs, or that you edited."
)


@click.command()
@click.argument("name", required=False)
@click.argument("folder", metavar="[DIR]", required=False)
@click.option("--size", type=int, metavar="N", help="Its meaning is in the list of examples.")
@click.option("--seed", type=int, metavar="N", default=0, help="For examples with random data.")
@_overwrite_flag
def example(
    name: str | None, folder: str | None, size: int | None, seed: int, overwrite: bool
) -> None:
    """List the examples, or write one as DIR/problem.toml."""
    from supersplit import gallery

    if name is None:
        for known, entry in sorted(gallery.EXAMPLES.entries().items()):
            sizes = f" (--size {entry.size.default}: {entry.size.meaning})" if entry.size else ""
            say(f"{known}{sizes}", bold=True)
            say(f"  {entry.summary}")
    elif not folder:
        gallery.EXAMPLES[name]  # a wrong name is the first thing to mend
        raise InputError(f"give a folder to write it in, as in: supersplit example {name} {name}")
    else:
        file = Path(folder, _PROBLEM)
        if file.is_file() and not overwrite:
            with tempfile.TemporaryDirectory() as fresh:
                if gallery.write(name, fresh, size, seed).read_bytes() != file.read_bytes():
                    raise InputError(f"{file} holds another problem; --overwrite replaces it")
        _written(gallery.write(name, folder, size, seed))


@click.command("import")
@click.argument("source", metavar="FILE")
@click.argument("folder", metavar="DIR")
@_overwrite_flag
@click.option(
    "--program",
    metavar="matrad|pyradplan",
    help="Whose conventions the workspace follows.  [default: told from its fields]",
)
@_anonymous_flag
def import_(
    source: str, folder: str, overwrite: bool, program: str | None, anonymous: bool
) -> None:
    """Turn a matRad or pyRadPlan workspace or a CORT folder into DIR/problem.toml."""
    from supersplit.formats.plans.importing import import_case

    notes = import_case(source, folder, overwrite=overwrite, program=program, anonymous=anonymous)
    for note in notes:
        say(f"- {note}")
    _written(Path(folder, _PROBLEM))


def _written(problem: Path) -> None:
    say(str(problem))
    log(f"To solve it: supersplit solve {shlex.quote(str(problem))} --out result")


@click.command()
@click.argument("folder", metavar="DIR")
@click.argument("file")
@_anonymous_flag
def export(folder: str, file: str, anonymous: bool) -> None:
    """Write a result's dose as DICOM, its picture as TIFF, or its weights for matRad.

    A FILE that ends in .dcm gets the total dose as RT Dose, and one in .tif or .tiff gets x in
    its grid's shape. Any other is a .mat file with x as `w`.
    """
    from supersplit import load_result
    from supersplit.model import display
    from supersplit.model.plan import Plan

    result = load_result(folder)
    plan = Plan.of(result.outline)
    if Path(file).suffix.lower() == ".dcm":
        from supersplit.formats.plans.dicom import save_dose

        save_dose(result, file, anonymous=anonymous)
        weighted = "" if plan.rbe == 1 else f", times the RBE of {plan.rbe:g}"
        log(f"This is the dose of the whole course in Gy{weighted}.")
    elif Path(file).suffix.lower() in (".tif", ".tiff"):
        from supersplit.formats.arrays import tiff

        tiff.save(result.shaped(), file)
    else:
        from supersplit.formats.plans.matrad.workspace import save_weights

        save_weights(result, file)
    for warning in display.warnings(plan):
        log(warning)
    if result.status != "feasible":
        log(f"warning: the result is {result.status}, so this plan breaks its constraints")
    say(file)


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="[default: report.html in DIR, or comparison.html]")
@click.option("--title", help="The heading of the page.")
@click.option(
    "--dose/--no-dose", default=None, help="Speak of dose, or not.  [default: as the problem does]"
)
def report(folders: tuple[str, ...], out: str | None, title: str | None, dose: bool | None) -> None:
    """Write an HTML page on a result, or a comparison of several."""
    from supersplit_client.report import write_report

    say(str(write_report(list(folders), out, dose=dose, title=title)))
