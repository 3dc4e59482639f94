"""Which of a file's fields a model is of. The others, such as calibrators, keep their own."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre, converted, offset
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.io.model_rows import Block, Field
from airi_lightning.prediction.stored_models import Model

# In beams of λ/D. A mosaic's pointings lie 0.5 to 0.85 apart.
_SAME_POINTING, _NEIGHBOURS, _IN_SIGHT = 0.05, 0.9, 1.0
_USUAL_DISH_M = 25.0


def apart(one: PhaseCentre, other: PhaseCentre) -> float:
    """The angle between the two as they stand, whatever their frames."""
    east, north, outwards = offset(one, other)
    return math.atan2(math.hypot(east, north), outwards)


def _distance(one: PhaseCentre, other: PhaseCentre) -> float:
    return apart(converted(one, other.frame)[0], other)


def _aim(field: Field) -> PhaseCentre:
    return field.pointings[0].centre


def _beams(blocks: Sequence[Block]) -> dict[Field, float]:
    """Each field's λ/D in radians, for its largest dish at the top of its band."""
    beams: dict[Field, float] = {}
    for block in blocks:
        dish = block.pointing.dish_m or _USUAL_DISH_M
        own = SPEED_OF_LIGHT / float(np.max(block.frequencies_hz)) / dish
        beams[block.field] = min(own, beams.get(block.field, math.inf))
    return beams


def _on_image(model: Model, field: Field) -> bool:
    return _distance(field.centre, model.centre) <= model.radius_rad + ARCSEC


def _pointed_at(aim: PhaseCentre, model: Model, beams: dict[Field, float]) -> set[Field]:
    """One pointing may have several phase centres, as for a calibrator within a VLBI beam."""
    slack = {f: min(_SAME_POINTING * beam, model.radius_rad) + ARCSEC for f, beam in beams.items()}
    found = {field for field in beams if _distance(_aim(field), aim) <= slack[field]}
    return {field for field in found if _on_image(model, field)} or found


def _around_centre(model: Model, beams: dict[Field, float]) -> set[Field]:
    """The field at the model's centre, and those on the image that make a mosaic with it."""
    away = {f: min(_distance(at, model.centre) for at in (f.centre, _aim(f))) for f in beams}
    nearest = min(away, key=away.__getitem__)
    if away[nearest] > _IN_SIGHT * beams[nearest]:
        return set()
    joined = list(_pointed_at(_aim(nearest), model, beams))
    others = {field for field in beams if _on_image(model, field)} - {*joined}
    for field in joined:
        near = {f for f in others if _distance(_aim(f), _aim(field)) <= _NEIGHBOURS * beams[f]}
        joined += near
        others -= near
    return set(joined)


def with_own_pointings(model: Model, blocks: Sequence[Block]) -> set[Field]:
    beams = _beams(blocks)
    return {field for aim in model.pointings for field in _pointed_at(aim, model, beams)}


def imaged_fields(path: Path, model: Model, blocks: Sequence[Block]) -> set[Field]:
    """Those with the model's own pointings, on whatever day, if it knows them."""
    beams = _beams(blocks)
    found = with_own_pointings(model, blocks) if model.pointings else _around_centre(model, beams)
    if not found:
        aims = model.pointings or [model.centre]
        least = min(_distance(_aim(field), aim) for field in beams for aim in aims)
        raise AiriError(
            f"{path}: its nearest field is {math.degrees(least):.3g} deg from the model's; "
            "if that is meant, name the fields with --field"
        )
    return found
