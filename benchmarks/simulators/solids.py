"""Loads on solids: a mooring line, a building's frame and a hot circuit board."""

import numpy as np

from .simulator import Simulator, cases


def _fairlead_tension(
    depth: float, scope: float, offset: float, weight: float, stiffness: float, friction: float
) -> float:
    """The tension, in kN, at the top of an elastic mooring line that may rest on the seabed.

    Its length is ``scope`` times the depth. It hangs slack at an ``offset`` of 0, and is straight at 1.
    """
    from moorpy.Catenary import catenary

    length = scope * depth
    reach = np.interp(offset, [0, 1], [length - depth, np.sqrt(length**2 - depth**2)])
    _, _, horizontal, vertical, _ = catenary(reach, depth, length, stiffness, weight, CB=friction)
    return np.hypot(horizontal, vertical) / 1e3


def _largest_drift(*inputs: float) -> float:
    """The largest drift of a storey over its height, in a steel frame of four storeys with P-delta effects.

    The inputs are, for each storey, its height, the second moments of area of its columns and of its beam, its wind
    load and its weight.
    """
    from Pynite import FEModel3D

    storeys = np.reshape(inputs, (4, 5))
    levels = np.cumsum([0, *storeys[:, 0]])
    frame = FEModel3D()
    frame.add_material("steel", 2e11, 7.7e10, 0.3, 7850)
    for floor, level in enumerate(levels):
        for side, x in (("left", 0), ("right", 7)):
            node = frame.add_node(f"{side} {floor}", x, level, 0)
            grounded = floor == 0
            frame.def_support(node, grounded, grounded, True, True, True, grounded)
    for floor, (_, column, beam, wind, weight) in enumerate(storeys, 1):
        column_section = frame.add_section(f"column {floor}", 0.012, column, column, 1e-6)
        beam_section = frame.add_section(f"beam {floor}", 0.008, beam, beam, 1e-6)
        frame.add_member(f"beam {floor}", f"left {floor}", f"right {floor}", "steel", beam_section)
        frame.add_node_load(f"left {floor}", "FX", wind)
        for side in ("left", "right"):
            top = f"{side} {floor}"
            frame.add_member(top, f"{side} {floor - 1}", top, "steel", column_section)
            frame.add_node_load(top, "FY", -weight / 2)
    frame.analyze_PDelta(check_stability=False, sparse=False)
    sway = [frame.nodes[f"left {floor}"].DX["Combo 1"] for floor in range(len(levels))]
    return np.max(np.diff(sway) / np.diff(levels))


def _hot_spot(conductivity: float, cooling: float, sink: float, *chips: float) -> float:
    """The largest rise in temperature, in K, of a circuit board with three chips, by finite elements.

    The board is 10 cm square and 1.6 mm thick, and one edge touches a heat sink. Each chip has the two coordinates of
    its centre, a side and a power.
    """
    import skfem
    from skfem.models.poisson import laplace, mass

    thickness = 1.6e-3
    ticks = np.linspace(0, 0.1, 25)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    board = skfem.Basis(mesh, skfem.ElementTriP1())
    edge = board.boundary(lambda x: x[0] == 0)

    @skfem.LinearForm
    def heating(test: np.ndarray, at: dict[str, np.ndarray]) -> np.ndarray:
        flux = np.zeros_like(at["x"][0])
        for x, y, side, power in np.reshape(chips, (-1, 4)):
            covered = np.maximum(abs(at["x"][0] - x), abs(at["x"][1] - y)) < side / 2
            flux += np.where(covered, power / side**2, 0)
        return flux * test

    conduction = thickness * (conductivity * laplace.assemble(board) + sink * mass.assemble(edge))
    return skfem.solve(conduction + 2 * cooling * mass.assemble(board), heating.assemble(board)).max()


CASES = cases(
    Simulator(
        "mooring tension",
        "moorings",
        "MoorPy",
        _fairlead_tension,
        [(50, 300), (2.5, 6), (0.3, 0.97), (500, 4000), (2e8, 2e9), (0, 1)],
    ),
    Simulator(
        "storey drift",
        "structures",
        "PyNiteFEA",
        _largest_drift,
        [(2.8, 4.5), (8e-5, 5e-4), (1e-4, 8e-4), (5e3, 4e4), (1e5, 5e5)] * 4,
    ),
    Simulator(
        "hot spot",
        "thermal conduction",
        "scikit-fem",
        _hot_spot,
        [(10, 60), (5, 50), (100, 1e4), *[(0.015, 0.085), (0.015, 0.085), (0.012, 0.03), (0.5, 4)] * 3],
    ),
)
