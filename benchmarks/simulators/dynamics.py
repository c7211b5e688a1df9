"""Things that move: a wing, a control loop, a dropped package, an asteroid and a share price."""

import numpy as np

from .simulator import Simulator, cases


def _induced_drag(
    degrees: float,
    half_span: float,
    kink: float,
    root_chord: float,
    kink_chord: float,
    tip_chord: float,
    kink_twist: float,
    tip_twist: float,
    sweep: float,
    dihedral: float,
    sideslip: float,
    tip_rise: float,
) -> float:
    """The induced drag coefficient of a cranked wing, by the vortex lattice method."""
    import aerosandbox as asb

    plate = asb.Airfoil("flat plate", coordinates=np.array([[1.0, 0.0], [0.0, 0.0], [1.0, 0.0]]))
    tip = half_span * np.array([np.tan(np.radians(sweep)), 1, np.tan(np.radians(dihedral))])
    sections = [
        asb.WingXSec([0, 0, 0], root_chord, 0, plate),
        asb.WingXSec(kink * tip, kink_chord, kink_twist, plate),
        asb.WingXSec(tip + [0, 0, tip_rise], tip_chord, tip_twist, plate),
    ]
    airplane = asb.Airplane(wings=[asb.Wing(xsecs=sections, symmetric=True)])
    flight = asb.OperatingPoint(velocity=50, alpha=degrees, beta=sideslip)
    return asb.VortexLatticeMethod(airplane, flight, spanwise_resolution=4, chordwise_resolution=2).run()["CD"]


def _step_peak(
    gain: float, lag: float, frequency: float, damping: float, delay: float, p: float, reset: float, rate: float
) -> float:
    """The peak of the step response over 30 s of a resonant plant with dead time under PID control."""
    import control

    plant = control.tf([gain * frequency**2], np.polymul([lag, 1], [1, 2 * damping * frequency, frequency**2]))
    dead_time = control.tf(*control.pade(delay, 2))
    controller = control.tf(p * np.polymul([reset, 1], [rate, 1]), [0.1 * rate * reset, reset, 0])
    loop = control.feedback(controller * plant * dead_time)
    return control.step_response(loop, np.linspace(0, 30, 301)).outputs.max()


def _drop_shock(
    height: float,
    roll: float,
    pitch: float,
    length: float,
    width: float,
    depth: float,
    box_mass: float,
    payload_mass: float,
    stiffness: float,
    damping: float,
    friction: float,
) -> float:
    """The largest acceleration, in m/s², of a cushioned payload in a box that is dropped askew."""
    import mujoco

    cushion = f'type="slide" stiffness="{stiffness}" damping="{damping}"'
    model = mujoco.MjModel.from_xml_string(f"""
        <mujoco>
          <default><geom friction="{friction}"/></default>
          <worldbody>
            <geom type="plane" size="5 5 1"/>
            <body pos="0 0 {height}" euler="{roll} {pitch} 0">
              <freejoint/>
              <geom type="box" size="{length / 2} {width / 2} {depth / 2}" mass="{box_mass}"/>
              <body>
                <joint axis="1 0 0" {cushion}/><joint axis="0 1 0" {cushion}/><joint axis="0 0 1" {cushion}/>
                <geom size="0.04" mass="{payload_mass}" contype="0" conaffinity="0"/>
                <site name="payload"/>
              </body>
            </body>
          </worldbody>
          <sensor><accelerometer site="payload"/></sensor>
        </mujoco>
    """)
    data = mujoco.MjData(model)
    accelerations = []
    while data.time < 0.9:
        mujoco.mj_step(model, data)
        accelerations.append(data.sensordata.copy())
    return np.linalg.norm(accelerations, axis=1).max()


def _closest_approach(
    axis: float, eccentricity: float, inclination: float, node: float, perihelion: float, anomaly: float
) -> float:
    """The least distance, in AU, of an asteroid from the Earth in two years, sampled every five days."""
    import rebound

    system = rebound.Simulation()  # in solar masses and AU, so that a year lasts 2 pi
    system.add(m=1)
    system.add(m=3.0e-6, a=1, e=0.0167)
    system.add(a=axis, e=eccentricity, inc=inclination, Omega=node, omega=perihelion, M=anomaly)
    system.add(m=9.55e-4, a=5.2, e=0.049, M=1)
    positions = np.empty((147, system.N, 3))
    for time, position in zip(np.linspace(0, 4 * np.pi, len(positions)), positions, strict=True):
        system.integrate(time)
        system.serialize_particle_data(xyz=position)
    return np.linalg.norm(positions[:, 2] - positions[:, 1], axis=1).min()


def _american_put(
    spot: float, volatility: float, rate: float, years: float, dividend: float, paid: float, borrow: float
) -> float:
    """The price of an American put struck at 100 on a share with a cash dividend, by finite differences."""
    import QuantLib as ql

    today = ql.Date(2, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    days = round(365 * years)
    count = ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, borrow, count)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count)),
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(today, today + days))
    dividends = ql.DividendVector([today + round(paid * days)], [dividend])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends))
    return option.NPV()


CASES = cases(
    Simulator(
        "induced drag",
        "aerodynamics",
        "AeroSandbox",
        _induced_drag,
        [
            (0, 10),
            (3, 10),
            (0.2, 0.7),
            (1.2, 3),
            (0.8, 2),
            (0.3, 1.2),
            (-3, 3),
            (-6, 2),
            (-10, 40),
            (-5, 10),
            (0, 10),
            (0, 1),
        ],
    ),
    Simulator(
        "step peak",
        "control",
        "control",
        _step_peak,
        [(0.5, 2), (2, 6), (1.5, 5), (0.4, 1), (0.05, 0.6), (0.3, 0.7), (1.5, 6), (0.05, 0.6)],
    ),
    Simulator(
        "drop shock",
        "mechanics",
        "mujoco",
        _drop_shock,
        [(0.5, 1.5), (0, 45), (0, 45), *[(0.2, 0.5)] * 3, (1, 5), (0.5, 3), (2e3, 2e4), (10, 100), (0.2, 1)],
    ),
    Simulator(
        "closest approach",
        "orbits",
        "rebound",
        _closest_approach,
        [(1.1, 2.2), (0.05, 0.6), (0.02, 0.5), (0, np.pi / 2), (0, np.pi / 2), (-1, 1)],
    ),
    Simulator(
        "American put",
        "finance",
        "QuantLib",
        _american_put,
        [(60, 150), (0.08, 0.7), (0, 0.1), (0.1, 3), (0, 6), (0.1, 0.9), (0, 0.04)],
    ),
)
