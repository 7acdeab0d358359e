"""The context of a call, in 8-byte slots. The generator's state comes first."""

from rarelang.ir.statements import SPACES
from rarelang.targets.executable import LANES

STOCKED = ("uniform", "exponential", "normal")
STOCK = 64  # vectors of each kind

GENERATOR_SLOTS = 4 * LANES
HALT_FLAG = GENERATOR_SLOTS
STOCK_LEFT = {kind: HALT_FLAG + 1 + place for place, kind in enumerate(STOCKED)}
SPACE_AT = {space: HALT_FLAG + 1 + len(STOCKED) + place for place, space in enumerate(SPACES)}
FAULT_VALUES = GENERATOR_SLOTS + LANES
STOCK_START = {kind: FAULT_VALUES + LANES + place * STOCK * LANES for place, kind in enumerate(STOCKED)}
CONTEXT_SLOTS = FAULT_VALUES + LANES + len(STOCKED) * STOCK * LANES

HALTED = -1  # what a stage returns when the flag is set
