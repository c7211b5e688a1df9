"""Making and moving power: a solar module, a transmission grid and a steam cycle."""

import functools
from importlib.resources import files

import numpy as np

from .simulator import Simulator, cases


def _solar_yield(tilt: float, azimuth: float, inverter: float) -> float:
    """Kilowatt-hours from a 300 W module behind an inverter that clips, on every tenth day of a typical year."""
    import pvlib

    hours = _greensboro()
    light = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, hours["apparent_zenith"], hours["azimuth"], hours["dni"], hours["ghi"], hours["dhi"]
    )["poa_global"]
    celsius = pvlib.temperature.faiman(light, hours["temp_air"], hours["wind_speed"])
    direct_current = pvlib.pvsystem.pvwatts_dc(light, celsius, 300, -0.004)
    return pvlib.inverter.pvwatts(direct_current, inverter).sum() / 1e3


@functools.cache
def _greensboro() -> dict[str, np.ndarray]:
    """The weather that pvlib ships, with the sun's position."""
    import pvlib

    weather, site = pvlib.iotools.read_tmy3(files("pvlib") / "data" / "723170TYA.CSV", coerce_year=1990)
    weather = weather[weather.index.dayofyear % 10 == 0]
    sun = pvlib.solarposition.get_solarposition(weather.index, site["latitude"], site["longitude"])
    return {name: column.to_numpy() for name, column in weather.join(sun).items()}


def _heaviest_flow(*inputs: float) -> float:
    """The largest apparent power, in MVA, on a branch of the IEEE 14-bus grid, by fast decoupled power flow.

    The inputs are factors on the 11 loads, the power of 4 generators, the voltage of all 5, and 2 transformer taps.
    """
    from pypower import idx_brch, idx_bus, idx_gen
    from pypower.api import case14, ppoption, runpf

    loads, powers, voltages, taps = np.split(inputs, [11, 15, 20])
    grid = case14()
    loaded = np.flatnonzero(grid["bus"][:, idx_bus.PD])
    grid["bus"][loaded, idx_bus.PD] *= loads
    grid["bus"][loaded, idx_bus.QD] *= loads
    grid["gen"][1:, idx_gen.PG] = powers
    grid["gen"][:, idx_gen.VG] = voltages
    grid["branch"][[7, 9], idx_brch.TAP] = taps
    solved, converged = runpf(grid, ppoption(PF_ALG=2, VERBOSE=0, OUT_ALL=0))
    if not converged:
        return np.nan
    return np.hypot(solved["branch"][:, idx_brch.PF], solved["branch"][:, idx_brch.QF]).max()


def _cycle_efficiency(
    boiler: float,
    live: float,
    reheat_share: float,
    reheated: float,
    bleed_share: float,
    condenser: float,
    high: float,
    low: float,
    pumps: float,
) -> float:
    """The efficiency of a Rankine cycle with reheat and a feed heater, on the IAPWS-IF97 steam tables.

    Pressures are in Pa and temperatures in K. The last three inputs are isentropic efficiencies.
    """
    from CoolProp.CoolProp import PropsSI

    def steam(wanted: str, pressure: float, given: str, value: float) -> float:
        return PropsSI(wanted, "P", pressure, given, value, "IF97::Water")

    def isentropic_change(enthalpy: float, start: float, end: float) -> float:
        return steam("H", end, "S", steam("S", start, "H", enthalpy)) - enthalpy

    reheater = reheat_share * boiler
    heater = bleed_share * reheater
    live_steam = steam("H", boiler, "T", live)
    cold_reheat = live_steam + high * isentropic_change(live_steam, boiler, reheater)
    hot_reheat = steam("H", reheater, "T", reheated)
    bleed = hot_reheat + low * isentropic_change(hot_reheat, reheater, heater)
    exhaust = bleed + low * isentropic_change(bleed, heater, condenser)
    condensate = steam("H", condenser, "Q", 0)
    pumped = condensate + isentropic_change(condensate, condenser, heater) / pumps
    saturated = steam("H", heater, "Q", 0)
    feed = saturated + isentropic_change(saturated, heater, boiler) / pumps
    bled = (saturated - pumped) / (bleed - pumped)
    return 1 - (1 - bled) * (exhaust - condensate) / (live_steam - feed + hot_reheat - cold_reheat)


CASES = cases(
    Simulator("solar yield", "photovoltaics", "pvlib", _solar_yield, [(0, 90), (45, 315), (120, 360)]),
    Simulator(
        "branch flow",
        "power flow",
        "PYPOWER",
        _heaviest_flow,
        [*[(0.4, 1.6)] * 11, *[(0, 80)] * 4, *[(1, 1.06)] * 5, *[(0.92, 1.05)] * 2],
    ),
    Simulator(
        "steam cycle",
        "steam cycles",
        "CoolProp",
        _cycle_efficiency,
        [(4e6, 20e6), (700, 880), (0.1, 0.5), (680, 880), (0.1, 0.6), (4e3, 5e4), *[(0.7, 0.95)] * 2, (0.6, 0.9)],
    ),
)
