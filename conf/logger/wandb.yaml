mode: offline   # or online, disabled. CSV logs are written in any case.
project: airi-lightning
group: null     # By default the output folder's name, which a sweep's jobs share.
entity: null    # A user or a team. By default your own account.
tags: null      # A list.
log_weights: true    # As an artifact, at the end of training.
tensorboard: false   # Also write TensorBoard's files.
