"""Reactions: combustion, water chemistry, and the mass action of an epidemic."""

import functools
from typing import Any

import numpy as np

from .simulator import Simulator, cases


def _ignition_delay(kelvin: float, bar: float, equivalence: float, argon: float, steam: float) -> float:
    """Microseconds until a hydrogen mixture at constant volume has warmed by 200 K."""
    import cantera

    gas = _hydrogen_mechanism()
    gas.TPX = kelvin, bar * 1e5, {"H2": 2 * equivalence, "O2": 1, "AR": argon, "H2O": steam}
    network = cantera.ReactorNet([cantera.IdealGasReactor(gas, clone=False)])
    times = [0.0]
    temperatures = [kelvin]
    while temperatures[-1] < kelvin + 200:
        times.append(network.step())
        temperatures.append(gas.T)
    return 1e6 * np.interp(kelvin + 200, temperatures[-2:], times[-2:])


@functools.cache
def _hydrogen_mechanism() -> Any:
    import cantera

    return cantera.Solution("h2o2.yaml", transport_model=None)


def _scale(
    celsius: float,
    ph: float,
    calcium: float,
    magnesium: float,
    sodium: float,
    carbon: float,
    sulphate: float,
    barium: float,
    heated: float,
    log_co2: float,
) -> float:
    """Millimoles of minerals that a kilogram of brine deposits when it is heated and vented."""
    from phreeqpython import PhreeqPython

    # A reused instance starts from its last solution, which would make a result depend on the run before it.
    phreeqc = PhreeqPython(database="phreeqc.dat").ip
    phreeqc.run_string(f"""
        SOLUTION 1
            units mmol/kgw; temp {celsius}; pH {ph}
            Ca {calcium}; Mg {magnesium}; Na {sodium}; Cl {sodium + 2 * calcium}
            C(4) {carbon}; S(6) {sulphate}; Ba {barium}
        REACTION_TEMPERATURE 1
            {heated}
        EQUILIBRIUM_PHASES 1
            Calcite 0 0; Gypsum 0 0; Anhydrite 0 0; Barite 0 0; CO2(g) {log_co2} 10
        SELECTED_OUTPUT
            -reset false
            -equilibrium_phases Calcite Gypsum Anhydrite Barite
        END
    """)
    moles_and_changes = phreeqc.get_selected_output_array()[-1]
    phreeqc.destroy_iphreeqc()  # the garbage collector does not free its megabyte
    return 1e3 * sum(moles_and_changes[::2])


def _peak_prevalence(transmission: float, recovery: float, contacts: float, log_seeded: float) -> float:
    """The largest infected share on any of 120 days, in the pairwise SIR model on a network."""
    import EoN

    infected = 10**log_seeded
    susceptible = 1 - infected
    _, _, prevalence, _ = EoN.SIR_homogeneous_pairwise(
        S0=susceptible,
        I0=infected,
        R0=0,
        SI0=contacts * susceptible * infected,
        SS0=contacts * susceptible**2,
        n=contacts,
        tau=transmission,
        gamma=recovery,
        tmax=120,
        tcount=121,
    )
    return prevalence.max()


CASES = cases(
    Simulator(
        "ignition delay",
        "combustion",
        "cantera",
        _ignition_delay,
        [(1100, 1600), (0.5, 5), (0.4, 2.5), (2, 10), (0, 0.5)],
    ),
    Simulator(
        "mineral scale",
        "geochemistry",
        "phreeqpython",
        _scale,
        [(5, 30), (6, 8.5), (1, 40), (0.5, 30), (10, 400), (1, 20), (1, 50), (0, 0.5), (30, 90), (-3.5, -0.5)],
    ),
    Simulator("epidemic peak", "epidemics", "EoN", _peak_prevalence, [(0.02, 0.12), (0.1, 0.4), (3, 12), (-5, -2)]),
)
