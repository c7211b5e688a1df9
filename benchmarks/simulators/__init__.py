"""Third-party simulators at their default tolerances. They need the ``benchmark`` extra, and load it on first use.

The cases, their ranges and the split were fixed before any emulator was run on them. In the alphabetical order of the
fields, every third is in ``SET_ASIDE``, which is for reporting. Defaults may be tuned on ``TUNING`` only.
"""

from . import chemistry, dynamics, energy, solids, water, waves

_CASES = chemistry.CASES | dynamics.CASES | energy.CASES | solids.CASES | water.CASES | waves.CASES
_NAMES = sorted(_CASES, key=lambda name: _CASES[name].kind)

SET_ASIDE = {name: _CASES[name] for name in _NAMES[2::3]}
TUNING = {name: _CASES[name] for name in _NAMES if name not in SET_ASIDE}
