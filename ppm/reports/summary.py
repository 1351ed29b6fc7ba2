"""The table of a comparison: a line for each series, and the notes that keep its figures from misleading."""

from collections.abc import Iterator, Sequence

from ppm.evaluation.image_sets import listed
from ppm.reports.axes import differing, spelt, telling
from ppm.reports.series import OLD, OTHER_SEEDS, Series, grouped, ranking, winners
from ppm.reports.tables import COLUMNS, REFINED, REFINED_NOTE, Column, Line, Table, conditions

_HEADINGS = {"sigma": "σ", "gamma": "γ", "test_set": "test set", "trained_for": "trained for"}
_MARKS = {
    REFINED: REFINED_NOTE,
    OLD: "From an older version, which recorded neither its config nor the content of its test set. To have it "
    "ranked, evaluate it again.",
    OTHER_SEEDS: "Measured with other seeds than the rest of its group, and so on other noise.",
}
_DECIDING = [column for key in ("mace_nrmse_gt", "res_nrmse") for column in COLUMNS if column.key == key]


class Summary:
    """``groups`` hold the series that share their measurements, and ``keys`` are the axes that label them."""

    def __init__(self, groups: Sequence[Sequence[Series]]) -> None:
        self.groups = groups
        self.series = [series for group in groups for series in group]
        self.keys = telling([series.settings for series in self.series])
        self.best = [ranking(group, column)[0] for group in groups if (column := _deciding(group))]

    def table(self, for_a_paper: bool = False) -> Table:
        """A paper's has no star. The time of MACE is left out, since it is nearly all the prior's."""
        columns = [column for column in COLUMNS[:-2] if any(series.values(column.key) for series in self.series)]
        headings = [_HEADINGS.get(key, key) for key in self.keys] or ["operator"]
        lines = []
        for group in self.groups:
            bold = [winners(group, column) for column in columns]
            for series in group:
                is_starred = series in self.best and not for_a_paper
                words = [spelt(series.settings.get(key)) for key in self.keys] or [series.results.operator]
                words[-1] = f"{words[-1]} {series.marks}{'★' * is_starred}".strip()
                cells = [*words, str(len(series.members)), *(series.text(column) for column in columns)]
                won = frozenset(len(words) + 1 + k for k, best in enumerate(bold) if series in best)
                lines.append(Line(cells, is_starred, series is group[0], won))
        notes = [*self._how_to_read(any(line.bold for line in lines)), *self._cautions(), *self._conditions()]
        if self.best and not for_a_paper:
            names = listed([member.run.name for series in self.best for member in series.members], 3)
            notes.insert(1, f"★ MACE ends nearest the truth or, without MACE, Res-NRMSE is lowest: {names}.")
        titles = [*headings, "seeds", *(column.title for column in columns)]
        return Table(self._title(), titles, len(headings), lines, notes)

    def _title(self) -> str:
        """With what all lines share, and so no column shows."""
        every = [series.results for series in self.series]
        parts = [{one.operator for one in every}, {f"σ = {one.sigma:g}" for one in every}]
        parts += [{f"γ = {one.gamma:g}" for one in every}, {f"network {one.network}" for one in every}]
        return ", ".join(["The deep PPM", *(values.pop() for values in parts if len(values) == 1)])

    def _how_to_read(self, has_bold: bool) -> Iterator[str]:
        parts = ["Mean ± standard deviation over the seeds."] * any(series.members[1:] for series in self.series)
        parts += ["The best accuracy in each column is in bold."] * has_bold
        if len(self.groups) > 1:
            parts += ["Each group of lines was given other measurements, and is not compared with the others."]
        if parts:
            yield " ".join(parts)
        for mark, meaning in _MARKS.items():
            if any(mark in series.marks for series in self.series):
                yield f"{mark} Not ranked. {meaning}"

    def _cautions(self) -> Iterator[str]:
        if hidden := [key for key in differing([series.settings for series in self.series]) if key not in self.keys]:
            hidden.sort(key=lambda key: key.partition(".")[0] in self.keys)  # A choice's own keys are no surprise.
            yield f"These differ too, along with the choices shown: {listed(hidden, 12)}."
        if any(_is_close(group) for group in self.groups):
            yield "The best is ahead of another by less than a deviation, so other seeds may change the order."
        concerns = {
            "Some seeds share one training, and differ only in the noise of the measurements": _share_a_training,
            "The seeds come from different versions or commits": lambda series: len(_codes(series)) > 1,
        }
        for text, applies in concerns.items():
            if labels := [series.label(self.keys) for series in self.series if applies(series)]:
                yield f"{text}: {'; '.join(labels)}."
        if copies := [member.run.name for series in self.series for member in series.copies]:
            yield f"Counted once, since they repeat another result: {listed(copies)}."
        if len({member.results.hardware for series in self.series for member in series.members}) > 1:
            yield "The times are from different machines, and do not compare."

    def _conditions(self) -> Iterator[str]:
        # A prior's noise level follows γ, and its other keys are axes if they differ.
        is_shared = len({series.results.prior for series in self.series}) == 1

        def text(series: Series) -> str:
            return conditions(series.results, None if is_shared else f"prior={spelt(series.settings.get('prior'))}")

        for alike in (kinds := grouped(self.series, text)):
            shared = [key for key in self.keys if len({series.settings.get(key) for series in alike}) == 1]
            shared = [key for key in shared if key != "test_set"] or shared
            yield f"For {alike[0].label(shared)}: " * bool(kinds[1:] and shared) + text(alike[0])


def _deciding(group: Sequence[Series]) -> Column | None:
    return next((column for column in _DECIDING if ranking(group, column)), None)


def _is_close(group: Sequence[Series]) -> bool:
    if (column := _deciding(group)) is None:
        return False
    best, *others = (found for series in ranking(group, column) if (found := series.estimate(column.key)))
    return any(abs(best.mean - other.mean) < max(best.deviation or 0, other.deviation or 0) for other in others)


def _share_a_training(series: Series) -> bool:
    return len({member.settings.get("seed") for member in series.members}) < len(series.members)


def _codes(series: Series) -> set[str]:
    return {repr([member.results.provenance.get(key) for key in ("versions", "commit")]) for member in series.members}
