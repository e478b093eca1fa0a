"""The numbers by which kernels know walls and patches."""

from gpurobin.model import Model


def boundary_names(model: Model) -> list[str | None]:
    """By index: first the walls of a box (None if the domain has none), and last the patches."""
    box: list[str | None] = [*model.domain.box_walls] or [None] * (2 * model.dimension)
    return [*box, *model.domain.curved_walls, *model.obstacles, *model.patches]


def boundary_indices(model: Model) -> dict[str, int]:
    return {name: index for index, name in enumerate(boundary_names(model)) if name}
