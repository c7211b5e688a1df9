"""Electromagnetic waves: an antenna and an optical coating."""

import numpy as np

from .simulator import Simulator, cases


def _forward_gain(radius: float, *inputs: float) -> float:
    """The forward gain, in dBi, of a Yagi antenna of five wires, by NEC's method of moments.

    After the wires' radius come their 5 lengths and the 4 gaps between them, all in wavelengths.
    """
    from PyNEC import nec_context

    lengths, gaps = np.split(inputs, [5])
    nec = nec_context()
    geometry = nec.get_geometry()
    for tag, (x, length) in enumerate(zip(np.cumsum([0, *gaps]), lengths, strict=True), 1):
        geometry.wire(tag, 9, x, 0, -length / 2, x, 0, length / 2, radius, 1, 1)
    nec.geometry_complete(0)
    nec.ex_card(0, 2, 5, 0, 1, 0, 0, 0, 0, 0)  # one volt at the middle of the second wire
    nec.fr_card(0, 1, 299.8, 0)  # a wavelength of one metre
    nec.rp_card(0, 1, 1, 0, 0, 0, 0, 90, 0, 0, 0, 0, 0)  # the one direction along the boom
    return nec.get_gain_max(0)


def _worst_reflectance(degrees: float, substrate: float, *layers: float) -> float:
    """The largest reflectance of a coating of six layers between 450 and 650 nm, by transfer matrices.

    After the angle of incidence and the substrate's index come each layer's index and its thickness in nm.
    """
    import tmm

    indices = [1, *layers[::2], substrate]
    thicknesses = [np.inf, *layers[1::2], np.inf]
    return max(
        tmm.coh_tmm("s", indices, thicknesses, np.radians(degrees), wavelength)["R"]
        for wavelength in np.linspace(450, 650, 11)
    )


CASES = cases(
    Simulator(
        "Yagi gain",
        "antennas",
        "PyNEC",
        _forward_gain,
        [(0.001, 0.005), (0.47, 0.55), (0.43, 0.5), *[(0.38, 0.45)] * 3, *[(0.1, 0.35)] * 4],
    ),
    Simulator(
        "coating reflectance",
        "optics",
        "tmm",
        _worst_reflectance,
        [(0, 50), (1.45, 1.9), *[(1.35, 1.5), (40, 120), (1.9, 2.4), (10, 70)] * 3],
    ),
)
