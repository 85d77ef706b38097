"""The report's plots as matplotlib figures. None touches pyplot, so no backend is needed."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from supersplit.core.errors import InputError
from supersplit.core.signatures import readable_signature
from supersplit_client.report import conflicts, convergence, histograms, maps
from supersplit_client.report.study import Source, Sources, Study


@readable_signature
def plot_histograms(
    results: Sources, blocks: str | Iterable[str] | None = None, *, dose: bool | None = None
) -> Figure:
    """A figure of cumulative (dose-volume) histograms, with the bounds marked.

    Parameters
    ----------
    results, dose
        As for `write_report`.
    blocks : str or list of str, optional
        The names of the curves, which may include "x" and "y". By default they are the blocks of y.

    Examples
    --------
    >>> from supersplit_client import report
    >>> result = ss.solve(ss.gallery.build("paper-imrt", size=6))
    >>> report.plot_histograms(result, ["tumour1", "tissue"]).savefig("histograms.svg")
    """
    study = Study.of(results, dose)
    if blocks is None:
        return histograms.histograms(study, histograms.default_curves(study, "y"), "y")
    names = [blocks] if isinstance(blocks, str) else list(blocks)
    if not names:
        raise InputError("blocks: the list is empty")
    return histograms.histograms(study, histograms.chosen_curves(study, names))


@readable_signature
def plot_map(
    results: Sources,
    of: str = "y",
    *,
    axis: int | None = None,
    index: int | None = None,
    dose: bool | None = None,
) -> Figure:
    """A figure with a heat map, in which the blocks are outlined.

    Parameters
    ----------
    results, dose
        As for `write_report`.
    of : str, default "y"
        "x", "y" or a block with a shape of its own. What has no grid of two or more axes is drawn
        entry by entry, with its bounds.
    axis : int, optional
        The axis across which a volume is cut. By default it is the first.
    index : int, optional
        The slice along that axis. By default it goes through the block with the highest mean.

    Examples
    --------
    >>> from supersplit_client import report
    >>> report.plot_map(ss.solve(ss.gallery.build("paper-imrt", size=6))).savefig("map.svg")
    """
    study = Study.of(results, dose)
    shown = [(subject, subject.part(of)) for subject in study.drawn]
    if all(part.axes > 1 for _, part in shown):
        return maps.heat_maps(study, shown, axis, index)
    if axis is not None or index is not None:
        raise InputError(f"axis and index choose a slice, but {of} has no grid of its own")
    return maps.profiles(study, shown)


@readable_signature
def plot_progress(results: Sources) -> Figure:
    """A figure of the proximity, the total and the objectives along the best start.

    Parameters
    ----------
    results : Result, path, list or dict
        As for `write_report`.

    Examples
    --------
    >>> from supersplit_client import report
    >>> result = ss.solve(ss.gallery.build("paper-balls"), method="sequential")
    >>> report.plot_progress(result).savefig("progress.svg")
    """
    return convergence.progress(Study.of(results))


@readable_signature
def plot_starts(result: Source) -> Figure:
    """A figure of the objectives and the proximity at which each start ended.

    Parameters
    ----------
    result : Result or path
        A result or its folder.

    Examples
    --------
    >>> from supersplit_client import report
    >>> result = ss.solve(ss.gallery.build("paper-balls"), starts=3, workers=1)
    >>> report.plot_starts(result).savefig("starts.svg")
    """
    return convergence.starts(Study.of([result]).subjects[0])


@readable_signature
def plot_conflicts(result: Source, *, dose: bool | None = None) -> Figure:
    """A figure of each constraint's share in the certificate of an infeasible result.

    Parameters
    ----------
    result : Result or path
        A result or its folder.
    dose : bool, optional
        As for `write_report`.

    Examples
    --------
    >>> from supersplit_client import report
    >>> result = ss.solve(ss.Problem([[1, 1]], [ss.Box(0, 1, on="x"), ss.Box(lower=3, on="y")]))
    >>> report.plot_conflicts(result).savefig("conflicts.svg")
    """
    study = Study.of([result], dose)
    return conflicts.bars(study, study.subjects[0])
