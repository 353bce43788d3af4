"""What there is to say of a law, for a reader and as plain values."""

from typing import Any

from ftr_dask.field.vectors import by_variable
from ftr_dask.law.terms import Origin
from ftr_dask.messages import listing, percent
from ftr_dask.model.stored_law import MAX_HORIZON, StoredLaw
from ftr_dask.model.verdict import expectation, length_text, reliance


def title(law: StoredLaw) -> str:
    names = by_variable({variable.label: variable.attrs for variable in law.rom.variables})
    return f"Law of motion of {listing(names)}, from {law.entries['runs']} run(s)"


def coefficients(law: StoredLaw) -> dict[str, float]:
    pairs = zip(law.speed.terms, law.speed.coefficients.tolist())
    return {t.text(law.entries["axes"]) or "1": -c if t.is_curvature else c for t, c in pairs}


def facts(law: StoredLaw) -> dict[str, Any]:
    """The errors are the lead's, and each variable's are under ``errors``."""
    found, rom = law.expectation, law.rom
    errors = {
        name: {"unseen_error": float(ours), "holding_error": float(held)}
        for name, ours, held in zip(rom.names, found.unseen, found.holding)
    }
    return errors[rom.lead.label] | {
        "verdict": verdict(law),
        "equation": law.equation,
        "coefficients": coefficients(law),
        "errors": errors,
        "beats_holding": law.beats_holding,
        "needs_drivers": [*law.drivers],
        "needs_parameters": law.speed.needs(Origin.PARAMETER),
        "max_horizon": MAX_HORIZON * law.entries["span"],
    }


def held_out(law: StoredLaw) -> str:
    return (
        "runs that were left out"
        if law.entries["runs"] > 1
        else "the run's end, which was left out"
    )


def verdict(law: StoredLaw, variable: int | None = None) -> str:
    """On a `variable`, by default the lead."""
    if not law.beats_holding:
        return (
            "No law of the front's speed did better than holding the start, so do not use this "
            "one. The speed may depend on a field that is missing: try it as a driver."
        )
    k = law.rom.lead_index if variable is None else variable
    error, moved = float(law.expectation.unseen[k]), law.expectation.displacement
    where = "over a run from a new start" if law.entries["runs"] > 1 else "in carrying this run on"
    shift = length_text(moved, law.rom.provenance) if moved and k == law.rom.lead_index else ""
    return f"{expectation(error, where, shift)} {reliance(error, law.rom.names[k], 'law')}"


def lines(law: StoredLaw) -> dict[str, str]:
    known, rom, entries = facts(law), law.rom, law.entries
    held = [percent(known["holding_error"])]
    found = {"verdict": verdict(law)}
    if law.beats_holding and len(rom.names) > 1:
        found = {f"verdict, {name}": verdict(law, k) for k, name in enumerate(rom.names)}
        held = [f"{percent(e)} for {name}" for e, name in zip(law.expectation.holding, rom.names)]
    units = f", in {entries['units']}" if entries["units"] else ""
    found |= {
        "baseline": f"Holding the start, as if nothing moved, has {listing(held)}.",
        "cross-validated": f"The errors were measured on {held_out(law)}.",
        "law": law.equation,
        "V": f"how fast the part with {rom.lead.label} above {rom.threshold:.4g} grows{units}",
        "front": str(law.speed.thickness),
    }
    needed = [*known["needs_parameters"], *known["needs_drivers"]]
    if needed:
        found["needs"] = listing(needed)
    if unused := [
        name for name in (*entries["parameters"], *entries["drivers"]) if name not in needed
    ]:
        found["unused"] = f"{listing(unused)}, which did not lower the error"
    return found
