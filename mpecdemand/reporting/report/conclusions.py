"""The verdict that opens the report, in plain words. It reads only what every result exposes."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.counterfactuals.mean_elasticity import price_coefficients
from mpecdemand.model.model import Model
from mpecdemand.reporting.comparison.columns import Column
from mpecdemand.reporting.comparison.sheet import supported_numbers
from mpecdemand.results.outcome import ELASTICITY, Outcome
from mpecdemand.results.sets import SetResult

SIGNIFICANCE = 0.05
TESTS = {"j_test": "the J test", "specification_test": "the specification test"}
RELAX = (
    "Try other terms in CountGMM's `variance`, and see how far the estimate moves. Report it beside Bounds and "
    "ProfiledBounds, which do without the assumption."
)

# For each finding on the price effect: the tone, the headline and what to do next.
SIGNS = {
    "negative": (
        "good",
        "Demand falls as the price rises.",
        "Go on to elasticities, markups and mergers, and give each its interval.",
    ),
    "positive": (
        "bad",
        "Demand RISES with the price, which is seldom true.",
        "Check that the price is treated as endogenous, and that its instruments shift costs and not demand.",
    ),
    "open": (
        "noted",
        "The data do not determine whether demand falls or rises with the price.",
        "Do not use these estimates for pricing or mergers. Find an instrument that moves the price more, or add "
        "markets, above all ones where products sell well.",
    ),
    "unknown": (
        "noted",
        "Converged, with no confidence interval for the price effect.",
        "Get one before relying on the sign: call conf_int() on the result, or use an estimator with standard errors.",
    ),
    "absent": ("good", "Converged.", "Read the estimates with their intervals."),
}


@dataclass(frozen=True)
class Conclusion:
    """One estimator's verdict. `tone` is "good", "noted" or "bad", and `answers` are (question, answer) pairs."""

    label: str
    tone: str
    headline: str
    answers: list[tuple[str, str]]
    notes: list[str]


def conclude(column: Column) -> Conclusion:
    """Say whether the fit converged, whether a test rejects it, what is known of the price, and what to do next."""
    if (result := column.result) is None:
        remedy = "Remove the cause above, or choose another estimator."
        return Conclusion(column.label, "bad", f"FAILED. {column.error}", [("What next", remedy)], [])
    notes = [*column.warnings, *result.notes]
    if not result.converged:
        answers = [
            ("Converged", "No. The evidence of convergence, below, shows which check failed."),
            ("What next", "Fit again from more starts, such as starts=10, or allow the solver more iterations."),
        ]
        return Conclusion(column.label, "bad", "NOT CONVERGED. Do not rely on its numbers.", answers, notes)
    (is_rejected, test), (sign, effect) = _specification(column, result), _price_effect(column, result)
    tone, headline, remedy = SIGNS[sign]
    if is_rejected:
        tone, headline = "bad", "MODEL REJECTED. The data contradict the model or its instruments."
        remedy = (
            "Do not rely on the intervals, which assume that the model is right. Drop doubtful instruments, or add "
            "fixed effects, characteristics or random coefficients, and fit again."
        )
        if column.assumption_rejected:
            remedy = f"The assumption on xi is rejected too, which may be the cause. {RELAX} If it is not: {remedy}"
    elif column.assumption_rejected:
        caution = (
            "ASSUMPTION REJECTED. The demand shock is not as the estimator assumes, so the estimate may be biased."
        )
        headline = caution if tone == "good" else f"{caution} {headline}"
        tone, remedy = "bad" if tone == "bad" else "noted", RELAX if tone == "good" else f"{RELAX} {remedy}"
    elif tone == "good" and sign != "absent" and not _price_is_endogenous(result.model):
        tone, headline = "noted", f"{headline} The price was taken to be exogenous."
        remedy = "If prices respond to demand, their effect is understated. Instrument the price, and compare."
    elif notes and tone == "good":
        tone, remedy = "noted", f"Read the notes below first. {remedy}"
    answers = [("Converged", "Yes."), ("Test of the model", test), ("Price effect", effect), ("What next", remedy)]
    if column.assumption:
        answers.insert(2, ("Assumption", _assumption(column, result)))
    return Conclusion(column.label, tone, headline, answers, notes)


def _assumption(column: Column, result: Outcome) -> str:
    """State what the estimator assumes of xi, and what its specification test found."""
    opening = f"It assumes that {column.assumption}. The specification test"
    if np.isnan(column.p_value):
        return f"{opening} was {dict(result.details).get('Specification test', 'not made')}."
    finding = "rejects" if column.assumption_rejected else "does not reject"
    scope = " The model of demand itself may still be right." if finding == "rejects" else ""
    return f"{opening} {finding} that at the {SIGNIFICANCE:.0%} level (p = {column.p_value:.2g}).{scope}"


def _price_is_endogenous(model: Model) -> bool:
    price = model.data.names.price
    return price in model.endogenous_columns or bool((model.endogenous & model.linear.using(price)).any())


def _specification(column: Column, result: Outcome) -> tuple[bool, str]:
    """Return whether a test rejects the model, and the same in words."""
    tests = {"j_test": TESTS["j_test"]} if column.assumption else TESTS
    for attribute, name in tests.items():
        if (test := getattr(result, attribute, None)) is not None:
            p_value = getattr(test, "small_sample_p_value", None) or test.p_value
            is_rejected = column.rejected or p_value < SIGNIFICANCE
            finding = "Rejected" if is_rejected else "Not rejected"
            return is_rejected, f"{finding} at the {SIGNIFICANCE:.0%} level by {name} (p = {p_value:.2g})."
    if column.rejected:
        return True, f"Rejected: the {100 * column.level:g}% confidence set is empty."
    if isinstance(result, SetResult):
        return False, f"Not rejected: the {100 * column.level:g}% confidence set is not empty."
    return False, "This fit has none, so a wrong model or instrument would go unnoticed."


def _price_effect(column: Column, result: Outcome) -> tuple[str, str]:
    """Return a key of `SIGNS`, and the evidence in words."""
    model, price = result.model, result.model.data.names.price
    if not (model.linear.using(price).any() or model.tastes.characteristics.using(price).any()):
        return "absent", "The model has no price."
    if (name := _price_row(column, result)) is None:
        return "unknown", "No one number here gives its sign."
    row = column.estimates.loc[name]
    text = supported_numbers(row, 4)
    subject = "The mean own-price elasticity" if name == ELASTICITY else f"The coefficient on {name}"
    opening = f"{subject} is {text['estimate']}, and" if text["estimate"] else subject
    if text["lower"] and text["upper"]:
        evidence = (
            f"{opening} lies between {text['lower']} and {text['upper']} with {100 * column.level:g}% confidence."
        )
        if row["upper"] < 0:
            return "negative", f"Negative. {evidence}"
        if row["lower"] > 0:
            return "positive", f"Positive. {evidence}"
        return "open", f"Sign not determined. {evidence}"
    if text["range_lower"] and text["range_upper"]:
        if row["range_lower"] == -np.inf and row["range_upper"] == np.inf:
            return "open", f"Sign not determined. {subject} has no bounds over the estimates that fit equally well."
        about = "about " if name == ELASTICITY and column.has_approximate_range else ""
        evidence = (
            f"{opening} runs from {about}{text['range_lower']} to {text['range_upper']} over estimates that fit "
            "equally well, before any sampling error."
        )
        if row["range_lower"] <= 0 <= row["range_upper"]:
            return "open", f"Sign not determined. {evidence}"
        return "unknown", evidence
    return "unknown", f"{opening} has no interval."


def _price_row(column: Column, result: Outcome) -> str | None:
    """Name the row that has the sign of the price effect. The elasticity has it only if all prices are positive."""
    model, data = result.model, result.model.data
    if ELASTICITY in column.estimates.index and (data.prices("An elasticity") > 0).all():
        return ELASTICITY
    price = data.names.price
    names = np.array(model.parameters.names)[price_coefficients(model)].tolist()
    is_alone = names in ([price], [f"log({price})"], [f"center({price})"])
    return names[0] if is_alone and names[0] in column.estimates.index else None
