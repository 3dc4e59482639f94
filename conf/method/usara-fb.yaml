# uSARA as published: Algorithms 1 and 2. `usara` solves the same problem faster.
_target_: airi_lightning.UsaraForwardBackward
label: uSARA (Algorithms 1 and 2)
multiple: ${multiple}
floor_multiple: null
iterations: null
tolerance: null
period: null
