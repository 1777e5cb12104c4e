"""One HTML page that needs no other file, no script and no network."""

import textwrap
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from mpecdemand import __version__
from mpecdemand.algebra.evidence import TOLERANCE
from mpecdemand.algebra.printing import in_order
from mpecdemand.errors import InputError, SolveError, require_type
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.model.model import Model
from mpecdemand.reporting.comparison import Comparison
from mpecdemand.reporting.report.conclusions import conclude
from mpecdemand.reporting.report.diagnosis import Diagnosis, diagnose
from mpecdemand.results.summary import model_facts


def render_report(
    title: str,
    subject: Model | Diagnosis,
    comparison: Comparison | None = None,
    formulations: Iterable[Formulation] = (),
) -> str:
    """Return the page for a diagnosis, or for a model with its estimates and the formulations that gave them."""
    import jinja2

    from mpecdemand.reporting.report import figures

    require_type("subject", subject, Model | Diagnosis, "a Model")
    require_type("comparison", comparison, Comparison | None, "what compare() returns")
    require_type("formulations", formulations, Iterable, "a list such as [MPEC()]")
    diagnosis = subject if isinstance(subject, Diagnosis) else diagnose(subject, {})
    context: dict[str, Any] = {
        "title": title,
        "version": __version__,
        "diagnosis": diagnosis,
        "long_tail": figures.image(diagnosis.zeros.plot(), "The rows and the sales, by how much a row sold."),
        "comparison": comparison,
        "conclusions": [] if comparison is None else [conclude(column) for column in comparison._columns],
    }
    if isinstance(subject, Model) and comparison is not None:
        results = comparison.results
        caption = "Each estimator's point, confidence interval and estimated set."
        plots = [figures.image(comparison.plot(), caption), figures.elasticity_spread(comparison)] if results else []
        context |= {
            "model": _description(subject),
            "programs": {repr(one): _program(one, subject) for one in formulations},
            "plots": [*filter(None, plots), *figures.small_counts(comparison)],
            "residuals": figures.residual_paths(comparison),
            "tolerance": TOLERANCE,
            "citations": list(dict.fromkeys(one.citation for one in results.values() if one.citation)),
        }
    # Every value is escaped, unless the template marks it as HTML that was escaped already.
    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return engine.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(context)


def _description(model: Model) -> list[tuple[str, str]]:
    given = [(name.capitalize(), str(value)) for name, value in model.arguments.items() if value not in (None, False)]
    return list((dict(given) | dict(model_facts(model)[1:])).items())


def _program(formulation: Formulation, model: Model) -> str:
    try:
        return in_order(formulation.programs(model))
    except (InputError, SolveError) as error:
        return textwrap.fill(f"No program: {error}", 100)
