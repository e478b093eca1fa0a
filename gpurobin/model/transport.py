"""Checks of what carries particles, and of the walls that let it pass."""

from typing import TYPE_CHECKING

from gpurobin.model.boundaries import Mirrored, Outflow
from gpurobin.model.fields import within
from gpurobin.model.flow import Poiseuille
from gpurobin.model.image import Image
from gpurobin.model.shapes import BOX_WALLS
from gpurobin.model.spec import refuse

if TYPE_CHECKING:
    from gpurobin.model.model import Model


def check_transport(model: "Model") -> None:
    if flow := model.flow:
        within("flow", flow.check, model.domain)
    if isinstance(flow, Poiseuille) and model.is_periodic(flow.across_axis):
        refuse("is periodic, and so has no walls; name another axis", "flow", "across")
    for name, boundary in model.boundaries.items():
        if isinstance(boundary, Mirrored) and name not in model.domain.box_walls:
            refuse("only a whole wall of a box can be mirrored; use reflecting", "boundaries", name)
        if isinstance(boundary, Outflow) and (problem := _problem_of_outflow(model, name)):
            refuse(problem, "boundaries", name)


def _problem_of_outflow(model: "Model", name: str) -> str | None:
    wall = model.wall_of(name)
    if not any(map(model.top_speed, model.species)):
        return (
            "an outflow lets out what a flow or a drift carries, and the model has neither; add"
            " one, or use an absorbing wall or a reservoir"
        )
    if wall in model.membranes:
        return "a patch of a membrane cannot be an outflow; use an absorbing one"
    if wall not in BOX_WALLS and isinstance(model.obstacles.get(wall, model.domain), Image):
        return "the voxels of an image cannot be an outflow; use a wall of its box, such as x_max"
    return None
