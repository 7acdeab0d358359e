"""The devices that are invented after the search for hidden parts is finished, so that it has not seen them.

Each public function here is a device, `(dice: Dice, chance: float) -> Part`, as in `first_devices`.
"""
