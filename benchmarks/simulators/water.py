"""Water in pipes: a storm sewer and a supply network."""

import os
import tempfile
from pathlib import Path

import numpy as np

from .simulator import Simulator, cases


def _peak_discharge(rain: float, infiltration: float, roughness: float, storage: float, *districts: float) -> float:
    """The peak outflow, in m³/s, of a storm sewer that drains three districts, by SWMM's dynamic wave routing.

    The storm peaks at ``rain`` mm/h. Each district has an area in hectares, a paved percentage, a slope in percent and
    the diameter of its pipe.
    """
    from swmm.toolkit import shared_enum, solver

    lines = [
        "[OPTIONS]\nFLOW_UNITS CMS\nFLOW_ROUTING DYNWAVE\nSTART_DATE 01/01/2025\nEND_DATE 01/01/2025\nEND_TIME 02:00",
        "[RAINGAGES]\ngauge INTENSITY 0:10 1 TIMESERIES storm",
        "[OUTFALLS]\nnode3 0 FREE",
    ]
    for step, share in enumerate([0.1, 0.3, 1, 0.5, 0.2, 0.1]):
        lines.append(f"[TIMESERIES]\nstorm 0:{step}0 {share * rain}")
    for index, (area, paved, slope, diameter) in enumerate(np.reshape(districts, (-1, 4))):
        lines += [
            f"[SUBCATCHMENTS]\ndistrict{index} gauge node{index} {area} {paved} 200 {slope} 0",
            f"[SUBAREAS]\ndistrict{index} 0.013 0.15 1.5 {storage} 25 OUTLET",
            f"[INFILTRATION]\ndistrict{index} {6 * infiltration} {infiltration} 4 7 0",
            f"[JUNCTIONS]\nnode{index} {2 * (3 - index)} 3",
            f"[CONDUITS]\npipe{index} node{index} node{index + 1} 300 {roughness} 0 0",
            f"[XSECTIONS]\npipe{index} CIRCULAR {diameter} 0 0 0",
        ]
    # SWMM numbers its nodes as it reads them, and wants each before the pipes that join it.
    lines.sort(key=lambda line: line.startswith(("[CONDUITS]", "[XSECTIONS]")))
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "sewer.inp"
        model.write_text("\n".join(lines) + "\n")
        solver.swmm_open(str(model), str(model.with_suffix(".rpt")), str(model.with_suffix(".out")))
        try:
            solver.swmm_start(0)
            while solver.swmm_step() > 0:
                pass
            outfall = solver.project_get_index(shared_enum.ObjectType.NODE, "node3")
            peak = solver.outfall_get_stats(outfall).maxFlow
            solver.swmm_end()
        finally:
            solver.swmm_close()
    return peak


def _lowest_pressure(head: float, roughness: float, main: float, *inputs: float) -> float:
    """The lowest pressure, in metres of water, in a looped network of nine junctions, by EPANET.

    The junctions form a square with a reservoir at one corner. After the first three inputs come the diameters of the
    12 pipes, the 9 demands and a fire flow at the far corner.
    """
    from epanet import toolkit

    diameters, demands, fire = np.split(inputs, [12, 21])
    demands[-1] += fire[0]
    pipes = [(start, start + 1) for start in range(9) if start % 3 < 2] + [(start, start + 3) for start in range(6)]
    project = toolkit.createproject()
    try:
        toolkit.init(project, os.devnull, "", toolkit.LPS, toolkit.HW)
        for name, demand in enumerate(demands):
            junction = toolkit.addnode(project, str(name), toolkit.JUNCTION)
            toolkit.setjuncdata(project, junction, 10 + 2 * (name % 4), demand, "")
        reservoir = toolkit.addnode(project, "reservoir", toolkit.RESERVOIR)
        toolkit.setnodevalue(project, reservoir, toolkit.ELEVATION, head)
        for (start, end), diameter in zip([("reservoir", 0), *pipes], [main, *diameters], strict=True):
            pipe = toolkit.addlink(project, f"{start}-{end}", toolkit.PIPE, str(start), str(end))
            toolkit.setpipedata(project, pipe, 400, diameter, roughness, 0)
        toolkit.openH(project)
        toolkit.initH(project, toolkit.NOSAVE)
        toolkit.runH(project)
        return min(toolkit.getnodevalue(project, junction, toolkit.PRESSURE) for junction in range(1, 10))
    finally:
        toolkit.deleteproject(project)


CASES = cases(
    Simulator(
        "storm sewer",
        "hydrology",
        "swmm-toolkit",
        _peak_discharge,
        [(20, 120), (2, 15), (0.011, 0.02), (2, 8), *[(1, 8), (15, 90), (0.3, 4), (0.5, 1.3)] * 3],
    ),
    Simulator(
        "water pressure",
        "pipe networks",
        "owa-epanet",
        _lowest_pressure,
        [(70, 85), (90, 140), (280, 450), *[(130, 300)] * 12, *[(1, 12)] * 9, (0, 30)],
    ),
)
